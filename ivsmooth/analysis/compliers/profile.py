"""Who the compliers are: their share, and their means beside the always-takers' and never-takers' (Abadie, 2003)."""

from typing import Any

import numpy as np
import pandas as pd

from ivsmooth._arrays import Array
from ivsmooth.analysis.compliers.scores import arm_scores
from ivsmooth.estimators.dml.late import ratio_of_means
from ivsmooth.estimators.dml.overlap import overlap_warnings
from ivsmooth.estimators.dml.roles import binary_design, roles_of
from ivsmooth.estimators.fit import Fit
from ivsmooth.estimators.glm.estimation_sample import EstimationSample
from ivsmooth.estimators.sandwich import definite_meat
from ivsmooth.exceptions import DataError, IVSmoothError, warn
from ivsmooth.report.compliers import Compliers, compliers_report
from ivsmooth.spec.spec import Spec

_MOST_LEVELS = 50


def compliers(fit: Fit, columns: Any) -> Compliers:
    """Describe the compliers by some columns, or else by the controls."""
    spec = fit.spec.as_written
    if binary_design(spec) is None:
        raise IVSmoothError(
            "compliers() needs one endogenous treatment with two values, and one instrument with two values."
        )
    values, sample = _read_columns(spec, columns), EstimationSample.of(spec.rows, fit.vcov)
    estimates, ses, note = _doubly_robust_profile(fit, values.to_numpy())
    mean, se = _means(values.to_numpy(), np.ones(len(sample)), sample)
    estimates, ses = np.column_stack([estimates, mean]), np.column_stack([ses, se])
    facts = [("Formula", spec.formula), ("Std. errors", fit.vcov.describe("robust (sandwich)"))]
    return compliers_report(spec.equations[-1].name, list(values), estimates, ses, facts, [note])


def _doubly_robust_profile(fit: Fit, values: Array) -> tuple[Array, Array, str]:
    """Return the (1 + m, 3) shares and means of the three types, their standard errors, and a note."""
    scores = arm_scores(fit)
    design, sample = scores.design, scores.sample
    for text, category in overlap_warnings(design, scores.propensity, sample, sample.weights):
        if text not in fit.warnings:
            warn(text, category)
    # The instrument's higher value may be the one that discourages.
    fewer, more = scores.treated if sample.mean(scores.compliers) > 0 else scores.treated[::-1]
    estimates, ses = zip(
        *(_means(values, each, sample) for each in (more - fewer, fewer, 1 - more)), strict=True
    )
    note = (
        f"Compliers take {design.treatment} under one value of {design.instrument} and not under the other. The "
        f"estimates are doubly robust, and assume that nobody does the reverse and that {design.instrument} moves "
        "none of these columns."
    )
    return np.column_stack(estimates), np.column_stack(ses), note


def _means(values: Array, membership: Array, sample: EstimationSample) -> tuple[Array, Array]:
    """Return a type's share and its means of (rows, m) values, with their standard errors, from its scores.

    Each column's mean is taken over the rows that have it.
    """
    weights, share = sample.weights, sample.mean(membership)
    estimates, influences = [share], [weights * (membership - share) / weights.sum()]
    for column in values.T:
        own = weights * ~np.isnan(column)
        mean, influence = np.array([np.nan]), np.zeros((len(own), 1))
        if own @ membership > 0:
            mean, influence = ratio_of_means((np.nan_to_num(column) * membership)[:, None], membership, own)
        estimates.append(mean[0])
        influences.append(own * influence[:, 0])
    vcov = sample.vcov
    variances = np.array([definite_meat(vcov, each[:, None])[0, 0] for each in influences])
    ses = np.sqrt(variances * (vcov.factor(sample.size, 1) if vcov.small else 1.0))
    return np.array(estimates), np.where(np.isnan(estimates), np.nan, ses)


def _read_columns(spec: Spec, columns: Any) -> pd.DataFrame:
    """Return some of the caller's columns as numbers on the fitted rows. Labels become a dummy for each level."""
    roles = roles_of(spec)
    if columns is None:
        controls = {name for used in roles.controls.columns.variables for name in used}
        controls |= {
            name for each in roles.controls.smooths if not each.term.by_group for name in each.columns
        }
        names = list(
            dict.fromkeys(name for each in spec.equations for name in each.variable_order if name in controls)
        )
    elif isinstance(columns, str) or (
        np.iterable(columns) and all(isinstance(each, str) for each in columns)
    ):
        names = [columns] if isinstance(columns, str) else list(columns)
    else:
        raise IVSmoothError("columns= takes the name of a column of the data, or a list of them.")
    responses = roles.endogenous.union(*(each.response_variables for each in spec.outcomes))
    found = {}
    for name in names:
        if name in responses or any(name in used for used in spec.instruments.values()):
            raise IVSmoothError(
                f"compliers() describes people by what was fixed before the instrument, and {name!r} was not. For "
                "their outcomes, see treatment_effect('late')."
            )
        column = spec.rows.cleaned(name, "columns")
        if column.dtype.kind in "biuf" and not any(name in each.level_variables for each in spec.equations):
            found[name] = column.astype(float)
        elif column.nunique() <= _MOST_LEVELS:
            dummies = pd.get_dummies(column, dtype=float).where(column.notna(), axis=0)
            found |= {f"{name}[{level}]": dummy for level, dummy in dummies.items()}
        elif columns is not None:
            raise DataError(f"{name!r} has more than {_MOST_LEVELS} levels. Merge some, or make it a number.")
    return pd.DataFrame(found, spec.data.index, dtype=float)
