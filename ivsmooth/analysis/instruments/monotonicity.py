"""Whether the instruments move the treatment the same way in every subgroup.

If they do not, some rows' effects enter the estimate with a negative weight. With several instruments the test is of
the slope on the whole sample's leave-out first stage: the average monotonicity of Frandsen, Lefgren and Leslie (2023).
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ivsmooth._arrays import Array
from ivsmooth.analysis.covariates import MOST_LEVELS, check_predetermined
from ivsmooth.analysis.instruments.leniency import Leniency, first_stage_form, regressor_at, standard_errors
from ivsmooth.estimators.fit import Fit
from ivsmooth.estimators.linear.design import IVDesign, given_block, names_of
from ivsmooth.estimators.linear.groups import changed
from ivsmooth.estimators.linear.reduced_form import ReducedForm
from ivsmooth.estimators.sandwich import Vcov
from ivsmooth.exceptions import DataError, IVSmoothError
from ivsmooth.report.multiple_tests import MultipleTests, TestedValue, multiple_tests
from ivsmooth.spec.spec import Spec


def monotonicity_test(fit: Fit, by: Any, regressor: str | None) -> MultipleTests:
    """Fit the first stage within each subgroup, and test that none has the other sign."""
    form, spec = first_stage_form(fit, "test_monotonicity()"), fit.spec.as_written
    at, view, leniency = regressor_at(form, regressor), form.view, None
    if form.n_instruments == 1 and view.groups is None:
        index, sign = (
            names_of(view.blocks)[form.kept[-1]],
            np.sign(form.coefs[0, at] * form.orthonormal[-1, -1]),
        )
        values = form.within.times(form.lifted(np.eye(len(form.kept))[:, -1:]))[:, 0]
    else:
        leniency, index, sign = Leniency(form, at), "the leave-out leniency", 1.0
        values = leniency.values
    on_all = np.zeros(spec.nobs)
    on_all[view.rows] = values
    plain = replace(view, instruments=[given_block(index, on_all)], outcome=[], pool=None)
    usable = np.ones(len(values), dtype=bool) if leniency is None else leniency.weights > 0
    found = {
        label: _within(plain, fit.vcov, usable & members[view.rows], at, leniency)
        for label, members in _subgroups(spec, by).items()
    }
    if all(np.isnan(each.se) for each in found.values()):
        raise DataError("The instruments vary within none of these subgroups. Use larger ones.")
    d = form.names[at]
    notes = [f"Each estimate is the slope of {d} on {index} within the subgroup. The p-values are one-sided."]
    if any(np.isnan(each.se) for each in found.values()):
        notes.append(
            "A subgroup with no estimate has too few rows or clusters in which the instruments vary."
        )
    facts = [
        ("Formula", spec.formula),
        ("Std. errors", form.vcov.describe("robust" if leniency else "homoskedastic")),
    ]
    null, finding = (
        f"the instruments move {d} the same way in each subgroup",
        "the first stage is reversed for {}",
    )
    return multiple_tests(found, "Test of monotonicity", null, finding, facts, notes, sign)


def _subgroups(spec: Spec, by: Any) -> dict[object, Array]:
    """Mark each subgroup's rows. Several columns each make their own subgroups."""
    if not (columns := spec.rows.split_columns(by)):
        raise IVSmoothError(
            "test_monotonicity() needs by=: a column's name, a list of names, or a label for each row."
        )
    found: dict[object, Array] = {}
    for at, column in enumerate(columns):
        name = column if isinstance(column, str) else getattr(column, "name", None) or f"by[{at}]"
        if isinstance(column, str):
            check_predetermined(spec, name, "test_monotonicity()")
        codes, levels = pd.factorize(spec.rows.cleaned(column, "by", labels=True), sort=True)
        if not 1 < len(levels) <= MOST_LEVELS:
            raise DataError(
                f"by= needs 2 to {MOST_LEVELS} subgroups, and {name!r} makes {len(levels):,}. For a number, pass "
                "bins of it, as pandas.qcut makes them."
            )
        found |= {
            level if len(columns) == 1 else f"{name}[{level}]": codes == k for k, level in enumerate(levels)
        }
    return found


def _within(view: IVDesign, vcov: Vcov, rows: Array, at: int, leniency: Leniency | None) -> TestedValue:
    """Return the slope on a view's one instrument, on some of its rows."""
    size = view.source.size(view.rows[rows])
    form = ReducedForm(changed(view, rows), vcov) if size > 2 else None
    if form is None or not form.n_instruments or form.df < 1 or not form.noise[:, at].any():
        return TestedValue(np.nan, np.nan, None, size)
    unit = form.orthonormal[-1, -1]
    slope, se = form.coefs[0, at] * unit, np.sqrt(form.cov_of(np.eye(len(form.names))[at])[0, 0]) * abs(unit)
    if leniency is not None:
        z, errors = np.zeros((2, len(rows), 1))
        z[rows] = form.within.times(form.lifted(form.orthonormal[:, -1:])) / unit
        errors[rows] = form.within.times(form.to_residuals(np.eye(len(form.names))[:, [at]], len(form.kept)))
        # The slope's sign is that of the leniency's product with the regressor, which is the errors under the null.
        scores = leniency.weights[:, None] * (z * errors + leniency.noise(errors)) * unit**2
        se = standard_errors(leniency.form, scores, 1)[0] * np.sqrt(
            size / max(size - form.n_exogenous - form.n_effects, 1)
        )
    return TestedValue(float(slope), float(se), form.df, size)
