"""The kinds of standard error, and the sandwich ``A^-1 J A^-1`` that makes them robust.

A is the estimating equations' derivative, and J, the meat, is the covariance of the sum of the rows' scores. Estimators
know only `Vcov`, which leaves each question to a `CovarianceKind`. To add one, subclass that, and list its keywords and
its reader in `keywords`.
"""

from ivsmooth.estimators.sandwich.clusters import FEW_CLUSTERS, is_nested
from ivsmooth.estimators.sandwich.indefinite import definite_meat, sandwich_root
from ivsmooth.estimators.sandwich.keywords import COV_TYPES, choose_vcov
from ivsmooth.estimators.sandwich.reliability import vcov_warnings
from ivsmooth.estimators.sandwich.vcov import DESIGNS, Vcov

__all__ = [
    "COV_TYPES",
    "DESIGNS",
    "FEW_CLUSTERS",
    "Vcov",
    "choose_vcov",
    "definite_meat",
    "is_nested",
    "sandwich_root",
    "vcov_warnings",
]
