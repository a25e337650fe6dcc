"""Average treatment effects as they are reported: for each subgroup, on any scale, and with the two arms' means."""

from typing import Any, NamedTuple

import numpy as np

from ivsmooth._arrays import Array
from ivsmooth.analysis.effects.doubly_robust import doubly_robust_means, population_note, uses_complier_scores
from ivsmooth.analysis.effects.estimand import Estimand, check_kind, find_estimand
from ivsmooth.analysis.effects.fixed_effect_error import with_fixed_effect_errors
from ivsmooth.analysis.effects.given_resistance import extrapolation_note
from ivsmooth.analysis.effects.linear_means import observed_arm_means, uses_observed_means
from ivsmooth.analysis.effects.means import MeanRequest, described
from ivsmooth.analysis.effects.outcome_scale import OutcomeScale
from ivsmooth.analysis.effects.ratios import check_means, check_scale, uncertainty_of
from ivsmooth.analysis.effects.subsets import composition_note, subgroups, where
from ivsmooth.analysis.effects.treatment import POPULATION_SUFFIXES, arm_means, effect_name, mean_effect
from ivsmooth.analysis.predict.given_score import integrates_mte, lacks_level, warn_of_level
from ivsmooth.estimators.fit import Fit
from ivsmooth.exceptions import IVSmoothError, silenced
from ivsmooth.report.contrasts import SCALE_SUFFIXES, compare
from ivsmooth.report.estimates import estimates_of


class ArmMeans(NamedTuple):
    """The (S, groups, 2) means of the two potential outcomes, and whether they have errors beyond the parameters'."""

    values: Array
    has_own_errors: bool = False


def average_effects(
    fit: Fit,
    kind: str,
    scale: str,
    by: Any,
    outcome: OutcomeScale,
    given_selection: Any,
    unselected: Any,
    **asked: Any,
) -> Any:
    """Return an `Estimate`, or with `by` `Estimates`. `asked` holds the other arguments of `find_estimand`."""
    request = MeanRequest.read(fit, asked["data"], None, given_selection, unselected, outcome)
    labels, subsets = subgroups(fit.spec, request.data, asked["subset"], by)
    estimands = [find_estimand(request.fit, check_kind(kind), **asked | {"subset": each}) for each in subsets]
    first, uncertainty = estimands[0], uncertainty_of(fit)
    check_scale(scale, first.outcome)

    effects, found = _effects_and_means(request, estimands, needs_means=scale != "difference")
    arms = {}
    if found is not None:
        means = found.values
        of_means = (uncertainty.apart() if found.has_own_errors else uncertainty).within(
            request.surfaces[0].bounds
        )
        for side, arm in enumerate(first.contrast.arms):
            name = f"Mean at {described({first.contrast.name: arm.level})}{POPULATION_SUFFIXES.get(first.kind, '')}"
            arms[arm.level] = estimates_of(of_means, means[:, :, side], name, labels)
        if scale != "difference":
            check_means(of_means, means, scale, first.outcome)
            effects, uncertainty = compare(of_means, means[:, :, 1], means[:, :, 0], scale)
    selection = request.outcome_name.removeprefix(first.outcome.response.mean_label(first.contrast.outcome))
    name = effect_name(first, selection + SCALE_SUFFIXES[scale]) + where(asked["subset"])
    if lacks_level(fit, first.outcome) and request.surfaces[0].edges is None:
        warn_of_level(fit, first.outcome, scale)
        arms = {}
    note = extrapolation_note(estimands) if integrates_mte(fit) else population_note(first)
    if not uses_complier_scores(first):
        note = " ".join([note, *composition_note(fit.spec, by)]).strip()
    return estimates_of(uncertainty, effects, name, labels, means=arms, note=note)


def _effects_and_means(
    request: MeanRequest, estimands: list[Estimand], needs_means: bool
) -> tuple[Array, ArmMeans | None]:
    """Return the groups' (S, groups) effects and, if the fit has them, their arms' means."""
    if uses_complier_scores(estimands[0]):
        means = doubly_robust_means(estimands)
        return np.diff(means)[:, :, 0], ArmMeans(means)
    if request.given_selection or request.unselected is not None:
        means = np.stack([_means_with_selection(request, each) for each in estimands], axis=1)
        return np.diff(means)[:, :, 0], ArmMeans(means)
    effects = np.column_stack([mean_effect(each) for each in estimands])
    if needs_means:
        return effects, _means(estimands, effects)
    try:
        with silenced():  # The effects have given any warnings about their rows.
            return effects, _means(estimands, effects)
    except IVSmoothError:
        # A difference can be known where its two means are not. Asking for a ratio says why.
        return effects, None


def _means(estimands: list[Estimand], effects: Array) -> ArmMeans:
    first = estimands[0]
    if uses_observed_means(first):
        return ArmMeans(observed_arm_means(estimands, effects), True)
    means = np.stack([arm_means(each) for each in estimands], axis=1)
    if not np.isfinite(means).all():
        raise IVSmoothError("The two means are not finite at some plausible values of the parameters.")
    if first.outcome.response.is_additive:
        # Its effect is exact, where the means may come from a sample of the rows.
        means[:, :, 1] = means[:, :, 0] + effects
    noisy = with_fixed_effect_errors(
        first.fit, means, [each.regressors for each in estimands], first.outcome.response.mean_range
    )
    return ArmMeans(means) if noisy is None else ArmMeans(noisy, True)


def _means_with_selection(request: MeanRequest, estimand: Estimand) -> Array:
    """Return the (S, 2) means among the selected, or of a two-part outcome, where the treatment moves selection too."""
    contrast = estimand.contrast
    if contrast.column is None:
        raise IVSmoothError(
            "In a switching model, kind='att' and kind='atu' give the effects given selection."
        )
    settings = ({contrast.column: np.ravel(arm.setting[contrast.column])[0]} for arm in contrast.arms)
    return np.column_stack([request.mean(estimand.subset, each).at_points() for each in settings])
