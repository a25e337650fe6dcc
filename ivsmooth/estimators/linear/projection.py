"""A model as two-stage least squares reads it.

The outcome's equation is linear, and each of its endogenous columns is regressed on every exogenous column of
every equation. That can differ from the first stages as written, and `departures` says how.
"""

from dataclasses import replace

import numpy as np

from ivsmooth._wording import count, listing
from ivsmooth.estimators.linear.design import (
    IVDesign,
    confounded,
    constant_block,
    given_block,
    linear_blocks,
    names_of,
)
from ivsmooth.estimators.linear.reduced_form import ReducedForm
from ivsmooth.estimators.sandwich import Vcov
from ivsmooth.exceptions import IdentificationError
from ivsmooth.families.continuous import Continuous
from ivsmooth.formula.design import Columns
from ivsmooth.formula.equation import Equation
from ivsmooth.spec.spec import Spec, remembered
from ivsmooth.system.errors import NormalErrors

_UNRELATED = 1e-9


def why_not_linear(spec: Spec) -> str | None:
    """Return why least squares would turn a model into a different one, if it would."""
    outcome = spec.equations[0]
    if spec.kind != "iv":
        return "fits only a linear ivsmooth.iv model. Use method='ml' here."
    if smooths := spec.smooth_names:
        return (
            f"cannot fit penalised terms such as {smooths[0]}. Use method='mcmc'; or an unpenalised basis such "
            "as bs(x, df=5), and for groups C(g) or cov_type='cluster'."
        )
    if not outcome.response.fits_least_squares:
        return (
            f"fits a linear equation, and the outcome {outcome.name!r} is {outcome.response.kind}. Use "
            "method='ml', or make the outcome a plain number."
        )
    if spec.uncorrelated:
        return (
            "cannot fix correlations at zero. Use method='ml', or remove uncorrelated=; a regressor without an "
            "equation is exogenous."
        )
    return None


@remembered
def literal_design(spec: Spec) -> IVDesign:
    """Split the columns into controls, instruments and endogenous regressors."""
    outcome, *stages = spec.equations
    endogenous = spec.explained_by(confounded(spec))
    view = IVDesign(spec.data, outcome.rows, outcome=[given_block(outcome.name, outcome.y)])
    for block in linear_blocks(outcome):
        (view.regressors if block.variables & endogenous else view.controls).append(block)
    # An ordered equation's cut points are its intercept.
    offered = [replace(constant_block(), columns=stage.absorbed) for stage in stages if stage.absorbed]
    for block in [*offered, *(block for stage in stages for block in linear_blocks(stage))]:
        known = (other.names for other in [*view.controls, *view.instruments])
        if not block.variables & endogenous and block.names not in known:
            view.instruments.append(block)
    return view


def check_rank(form: ReducedForm, method: str) -> None:
    """Refuse instruments that cannot tell the endogenous columns apart."""
    width = len(form.names)
    if form.n_instruments < width:
        raise IdentificationError(
            f"method={method!r} needs an instrument for each endogenous column. The outcome's equation has "
            f"{count(width, 'such column')} ({listing(form.names)}), and there are "
            f"{count(form.n_instruments, 'excluded instrument')}"
            + (f" ({listing(form.instruments)})" if form.n_instruments else "")
            + ". Add more to the first stage, such as z:x for d:x or I(z**2) for I(d**2); or use "
            "method='ml' or 'mcmc', which need an instrument only for each variable."
        )
    if form.n_rows <= len(form.kept) + width:
        raise IdentificationError(
            f"{form.n_rows:,} rows are too few for {len(form.kept):,} controls and instruments. Use fewer."
        )
    explained = np.linalg.qr(np.vstack([form.coefs, form.noise])[:, :width])[0][: form.n_instruments]
    if np.linalg.svd(explained, compute_uv=False)[-1] < _UNRELATED:
        raise IdentificationError(
            f"Given the controls, the instruments ({listing(form.instruments)}) explain nothing of "
            f"{'some combination of ' * (width > 1)}{listing(form.names)}. Use other instruments."
        )


def projected(spec: Spec) -> Spec:
    """Restate a model as the equations that least squares fits, with no law for their errors."""
    outcome, form = spec.equations[0], ReducedForm(literal_design(spec), Vcov())
    exogenous = sum((block.columns for block in [*form.view.controls, *form.view.instruments]), Columns(()))
    exogenous, endogenous = exogenous.take(form.kept), spec.explained_by(confounded(spec))
    stages = []
    for name in form.names:
        column = outcome.columns.take([outcome.column_names.index(name)])
        (used,), y = column.variables, column.vector(spec.data)
        bare = name if used == {name} else None
        stages.append(
            Equation(
                name,
                f"{name}~",
                Continuous(),
                outcome.rows,
                y,
                column.vector,
                used,
                bare,
                used & endogenous,
                exogenous,
            )
        )
    excluded = [name for name in stages[0].variable_order if name not in outcome.variables]
    return replace(
        spec,
        equations=(replace(outcome, response=Continuous()), *stages),
        errors=None,
        endogenous={stage.name: k for k, stage in enumerate(stages, start=1)},
        instruments={stage.name: excluded for stage in stages},
        source=spec,
    )


def departures(spec: Spec) -> list[str]:
    """Say where the fit differs from the model as written."""
    outcome, *stages = spec.equations
    form = ReducedForm(literal_design(spec), Vcov())
    used = [*(block.term for block in form.view.controls), *form.instruments]
    notes = []
    for stage in stages:
        if not stage.explains & outcome.variables:
            notes.append(f"The equation for {stage.name} only lends its instruments.")
            continue
        absorbed = stage.absorbed.terms
        if added := [term for term in used if term not in [*stage.terms, *absorbed]]:
            notes.append(
                f"Every first stage holds all controls and instruments, so {listing(added)} "
                f"{'was' if len(added) == 1 else 'were'} added to that of {stage.name}."
            )
        if inner := [other.name for other in stages if other.explains & stage.variables]:
            notes.append(f"The first stage of {stage.name} leaves out {listing(inner)}, being endogenous.")
        if stage.response.limited:
            notes.append(f"{stage.name} is {stage.response.kind}, but its first stage here is linear.")
    by_form = [block.term for block in form.view.instruments if block.variables <= outcome.variables]
    if by_form := [term for term in by_form if term in form.instruments]:
        notes.append(
            f"Counted among the instruments, since the outcome's equation lacks it: {listing(by_form)}."
        )
    if len(names_of(form.view.regressors)) > len(stages):
        notes.append("Each endogenous column has a first stage of its own.")
    if outcome.response.is_probability:
        level = outcome.response.categories[1]
        notes.append(
            f"This is a linear model for the probability that {outcome.name} is {level!r}, not a probit."
        )
    if spec.errors != NormalErrors() or spec.options["priors"] is not None:
        notes.append("The model's priors and its law for the errors play no part in this fit.")
    return notes
