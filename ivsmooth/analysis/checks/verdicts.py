"""When a joint fit's assumption fails: the evidence must be clear, and the violation must matter for an effect.

It can matter in three ways. Relaxing the assumption may shift an effect by more than chance. The robust estimate may
disagree with the fit. Or, where a latent value is unobserved, an effect may rely on the model: the robust estimate is
far from it or much less precise, so that what the fit knows comes from the assumption.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

from scipy import special

from ivsmooth.analysis.checks import advice
from ivsmooth.analysis.checks.fitted_effects import MAX_EFFECTS, fitted_effect
from ivsmooth.analysis.checks.gauss_newton import HETEROSKEDASTICITY, SHAPE
from ivsmooth.analysis.checks.moment_tests import MomentTest, NotCheckable
from ivsmooth.analysis.checks.robust_estimates import (
    Overidentification,
    RobustEffect,
    has_additive_error,
    robust_estimates,
)
from ivsmooth.analysis.checks.specification import OutcomeTests
from ivsmooth.analysis.checks.thresholds import (
    ALPHA,
    CORROBORATING_ALPHA,
    MATERIAL_BIAS,
    MAX_SE_RATIO,
    MIN_CLUSTERS,
    MIN_HAUSMAN_VARIANCE,
    MIN_HAUSMAN_VARIANCE_SANDWICH,
    NOTICEABLE_MISFIT,
)
from ivsmooth.analysis.instruments.strength import instrument_findings
from ivsmooth.estimators.details import MLDetails
from ivsmooth.estimators.fit import Fit
from ivsmooth.formula.equation import Equation
from ivsmooth.report.formatting import number, probability
from ivsmooth.report.inference import Estimate
from ivsmooth.system.heaping import heaped_responses

# An effect on a limited outcome takes a pass over the rows at each draw. These give its standard error to about 4%.
_EFFECT_DRAWS = 400


class CheckResult(NamedTuple):
    """Whether a check passed, what it found in words and figures, and what to do if it failed."""

    passed: bool
    finding: str
    statistic: float = math.nan
    pvalue: float = math.nan
    advice: str = ""


class Violation(NamedTuple):
    """A way in which an assumption may be false.

    Attributes
    ----------
    test : MomentTest
    description : str
        The violation in words.
    remedy : function
        Returns the advice, which may take further tests.
    has_latent : bool
        Whether the assumption concerns an unobserved latent value, so that an effect can rely on it.
    always_relied_on : bool
        Whether the effects rely on it however well they agree with the robust estimates.
    is_bias_exact : bool
        Whether the test's regression is the fit's own estimator, so that its bias is what the remedy removes.
        Otherwise it is another estimator's bias, which can be many times as large, and no message states it.
    """

    test: MomentTest
    description: str
    remedy: Callable[[], str]
    has_latent: bool
    always_relied_on: bool = False
    is_bias_exact: bool = False


class HausmanTest(NamedTuple):
    """The gap on one `effect` of outcome `j`. Its `size` is in the smaller of the two standard errors."""

    z: float
    pvalue: float
    size: float
    j: int
    effect: RobustEffect


def p_text(pvalue: float) -> str:
    """Write a p-value for a sentence."""
    return "p < 0.001" if pvalue < 0.001 else f"p = {probability(pvalue)}"


def with_se(estimate: Estimate) -> str:
    """Write an estimate with its standard error, to two digits of the latter."""
    digits = max(1 - math.floor(math.log10(estimate.se)), 0) if 1e-4 < estimate.se < 1e6 else None
    value, se = (
        number(x, se=estimate.se) if digits is None else f"{x:,.{digits}f}"
        for x in (estimate.value, estimate.se)
    )
    return f"{value} (s.e. {se})"


class SpecificationChecks:
    """The checks of a joint fit. Each is a method, which raises `NotCheckable` if it cannot be made.

    Attributes
    ----------
    misfits : dict
        For each check of the model that has failed so far, by name, the size of its largest violation.
    """

    def __init__(self, fit: Fit) -> None:
        spec = fit.spec
        self.fit = fit
        self.misfits: dict[str, float] = {}
        self._biases: dict[str, float] = {}
        self._se_ratio = 1.0
        self._outcomes = range(len(spec.equations if spec.kind == "sur" else spec.outcomes))
        self._fitted_effects: dict[tuple[int, str], Estimate | None] = {}

    @cached_property
    def _tests(self) -> list[OutcomeTests]:
        return [OutcomeTests(self.fit, j) for j in self._outcomes]

    @cached_property
    def _robust_effects(self) -> list[tuple[int, RobustEffect]]:
        effects, reasons = [], []
        for j in self._outcomes if self.fit.spec.kind == "sur" else [0]:
            try:
                effects += [(j, effect) for effect in robust_estimates(self.fit, j).effects]
            except NotCheckable as reason:
                reasons.append(reason)
        if not effects:
            raise reasons[0]
        return effects

    def _fitted_effect(self, j: int, name: str) -> Estimate | None:
        if (j, name) not in self._fitted_effects:
            is_costly = self.fit.spec.equations[j].response.limited
            fit = replace(self.fit, parameters=self.fit.points(_EFFECT_DRAWS)) if is_costly else self.fit
            self._fitted_effects[j, name] = fitted_effect(fit, j, name)
        return self._fitted_effects[j, name]

    def _is_efficient(self) -> bool:
        """Tell whether the fit may be taken to use all the information that the robust estimate does."""
        if any(not each.passed for each in instrument_findings(self.fit)):
            return False
        if self.fit.spec.kind != "selection":
            return True
        try:
            # The series follows a nonlinearity in the selection rule that the fit lacks.
            return self._worst_first_stage[0].pvalue >= ALPHA
        except NotCheckable:
            return True

    @cached_property
    def _hausman_tests(self) -> list[HausmanTest]:
        """The test of each effect, the most significant first, with p-values adjusted for their number."""
        is_efficient, tests = self._is_efficient(), []
        floor = MIN_HAUSMAN_VARIANCE_SANDWICH if self.fit.vcov.is_sandwich else MIN_HAUSMAN_VARIANCE
        testable = [(j, each) for j, each in self._robust_effects if each.effective_clusters >= MIN_CLUSTERS]
        if not testable:
            raise NotCheckable("There are too few clusters to test it: nearly all the information is in one.")
        # The gap's variance is taken about zero, which keeps the level where a few clusters dominate. Counting only
        # the effective ones here would just cost power.
        df = self.fit.vcov.n_clusters - 1 if self.fit.vcov.n_clusters else math.inf
        for j, effect in testable:
            gap, is_comparable = effect.gap, is_efficient and has_additive_error(self.fit.spec, j)
            fitted = self._fitted_effect(j, effect.name) if is_comparable else None
            # The gap's variance is the difference (Hausman, 1978) only as far as the fit is efficient.
            variance = gap.se**2 if fitted is None else max(gap.se**2 - fitted.se**2, floor * gap.se**2)
            z = gap.value / math.sqrt(variance) if variance > 0 else 0.0
            pvalue = min(1.0, 2 * float(special.stdtr(df, -abs(z))) * len(testable))
            # A coefficient that a prior fixes has no standard error of its own.
            se = min(gap.se, fitted.se) if fitted is not None and fitted.se > 0 else gap.se
            tests.append(HausmanTest(z, pvalue, abs(gap.value) / se if z else 0.0, j, effect))
        return sorted(tests, key=lambda each: (each.pvalue, -abs(each.z)))

    @cached_property
    def _reliance(self) -> tuple[float, HausmanTest]:
        """The most that an effect is expected to move under fewer assumptions, in its standard errors; and which."""
        distances = []
        for test in self._hausman_tests[:MAX_EFFECTS]:
            name, robust, gap, _ = test.effect
            if (fitted := self._fitted_effect(test.j, name)) is not None and fitted.se > 0:
                # The slope of a probability is another average than that of 2SLS, even where the model is true.
                has_levels = self.fit.spec.equations[test.j].response.has_levels
                apart = (
                    gap.value
                    if has_levels and fitted.name == "average effect"
                    else fitted.value - robust.value
                )
                distances.append(
                    (math.sqrt(apart**2 + max(robust.se**2 - fitted.se**2, 0)) / fitted.se, test)
                )
        return max(distances, key=lambda pair: pair[0], default=(math.inf, self._hausman_tests[0]))

    def _relies_on_model(self) -> bool:
        if self.fit.spec.kind == "switching" and self._tests[0].first_stages:
            return True  # Effects beyond the compliers' come from the model alone.
        try:
            return self._reliance[0] > MATERIAL_BIAS
        except NotCheckable:  # Without the model there is no estimate at all.
            return True

    def _robust_estimate_disagrees(self) -> bool:
        try:
            test = self._hausman_tests[0]
        except NotCheckable:
            return False
        return test.pvalue < CORROBORATING_ALPHA and test.size > MATERIAL_BIAS

    def _matters(self, violation: Violation) -> bool:
        if violation.test.bias > MATERIAL_BIAS or self._robust_estimate_disagrees():
            return True
        is_noticeable = violation.has_latent and violation.test.misfit > NOTICEABLE_MISFIT
        return is_noticeable and (violation.always_relied_on or self._relies_on_model())

    def _worst(self, name: str, violations: list[Violation], no_violation: str) -> CheckResult:
        """Weigh each outcome's violation, and report the worst. `no_violation` is the finding if none is clear."""
        results = []
        for violation in violations:
            test, pvalue = violation.test, min(1.0, violation.test.pvalue * len(violations))
            found, figures = f"{violation.description} ({p_text(pvalue)})", (test.statistic, pvalue)
            if pvalue >= ALPHA:
                results.append(CheckResult(True, f"{no_violation} ({p_text(pvalue)}).", *figures))
            elif not self._matters(violation):
                results.append(CheckResult(True, f"{found}, but the answer hardly rests on that.", *figures))
            else:
                self.misfits[name] = max(test.misfit, self.misfits.get(name, 0.0))
                self._biases[name] = max(test.bias, self._biases.get(name, 0.0))
                if violation.is_bias_exact and test.bias > MATERIAL_BIAS:
                    found += f", which moves the answer by {test.bias:.1f} standard errors"
                results.append(CheckResult(False, f"{found}.", *figures, violation.remedy()))
        return min(results, key=lambda each: (each.passed, each.pvalue))

    def agreement(self) -> CheckResult:
        """Compare the fit with the robust estimate."""
        z, pvalue, size, j, effect = self._hausman_tests[0]
        robust, p = robust_estimates(self.fit, j), p_text(pvalue)
        method = robust.method if robust.reportable else f"{robust.method} on its generalised residuals"
        if pvalue >= ALPHA or size <= MATERIAL_BIAS:
            return CheckResult(True, f"The fit agrees with {method} ({p}).", z, pvalue)
        finding = f"On the effect of {effect.name}, {method} contradicts the fit by {size:.1f} standard errors ({p})."
        has_own_priors = self.fit.has_draws and self.fit.spec.options["priors"] is not None
        remedy = "Check that your priors allow that estimate." if has_own_priors else ""
        return CheckResult(False, finding, z, pvalue, remedy)

    def standard_errors(self) -> CheckResult:
        """Compare robust standard errors with the model's."""
        if self.fit.vcov.is_sandwich:
            kind = self.fit.vcov.describe("", "robust")
            return CheckResult(True, f"The standard errors are {kind}, so they do not rest on the model.")
        ratios = [each for tests in self._tests if (each := tests.se_ratio()) is not None]
        if not ratios:
            raise NotCheckable("The equation has no single slope to compare.")
        ratio, pvalue, name = max(ratios, key=lambda each: (each.pvalue < ALPHA, each.ratio))
        pvalue = min(1.0, pvalue * len(ratios))
        found = f"The robust standard error for {name} is {ratio:.2f} times the model's ({p_text(pvalue)})"
        if pvalue >= ALPHA or ratio < MAX_SE_RATIO:
            return CheckResult(True, f"{found}.", ratio, pvalue)
        self._se_ratio = ratio
        remedy = 'Fit with cov_type="robust", or "cluster" if the rows come in groups.'
        return CheckResult(False, f"{found}, so the interval is too short.", ratio, pvalue, remedy)

    def confounding(self) -> CheckResult:
        """Test that the outcome's error is linear in the others."""
        violations = []
        for tests in self._tests:
            names = " or ".join(stage.equation.name for stage in tests.first_stages)
            description = f"The error of {tests.equation.name} is not one straight line in that of {names}"
            has_latent = _has_latent(tests)
            remedy = partial(self._distribution_advice, tests) if has_latent else str
            # An effect on a probability is an average over the confounding, so its shape enters the effect.
            has_levels = tests.equation.response.has_levels
            violations.append(Violation(tests.confounding(), description, remedy, has_latent, has_levels))
        return self._worst("confounding", violations, "There is no clear sign that it bends or varies")

    def _distribution_advice(self, tests: OutcomeTests) -> str:
        return advice.richer_distribution(self.fit, tests.equation, tests.scale_terms)

    def functional_form(self) -> CheckResult:
        """Test that the outcome's equation lacks no nonlinearity or interaction in the controls."""
        violations, spec = [], self.fit.spec
        for tests in self._tests:
            test, where = tests.functional_form(), "every equation" if tests.first_stages else "it"
            remedy = partial(advice.richer_terms, self.fit, test.label, where)
            description = f"The equation for {tests.equation.name} lacks a curve or a product of the controls"
            is_least_squares = len(spec.equations) == 1 and not tests.equation.response.limited
            is_exact = (tests.is_linear_iv or is_least_squares) and tests.has_plain_normal_errors
            violations.append(
                Violation(test, description, remedy, tests.has_limited_first_stage, is_bias_exact=is_exact)
            )
        no_violation = "Powers and products of the controls add nothing clear"
        return self._worst("outcome's equation", violations, no_violation)

    @cached_property
    def _worst_first_stage(self) -> tuple[MomentTest, Equation]:
        test, equation = self._tests[0].worst_first_stage()
        if self.fit.spec.kind == "switching" and test.pvalue < ALPHA:
            test = max(test, self._tests[1].worst_first_stage()[0], key=lambda each: each.bias)
        return test, equation

    def first_stage(self) -> CheckResult:
        """Test the first stages' means, variances and latent errors."""
        test, equation = self._worst_first_stage
        faults = {
            SHAPE: "has an error of another shape than the model's",
            HETEROSKEDASTICITY: "has an error whose spread varies",
        }
        description = (
            f"The equation for {equation.name} {faults.get(test.label, 'lacks a curve or a product')}"
        )
        if test.label in faults:
            remedy = partial(advice.richer_distribution, self.fit, equation, test.scale_terms)
        else:
            remedy = partial(advice.richer_terms, self.fit, test.label, f"the equation for {equation.name}")
        # A binary first stage can be wrong only in its probabilities, and the bias from those has been estimated.
        has_latent = equation.response.limited and not equation.response.is_probability
        no_violation = "Powers of its index add nothing clear, and its spread is even"
        return self._worst("first stage", [Violation(test, description, remedy, has_latent)], no_violation)

    def error_distribution(self) -> CheckResult:
        """Test the shape and the homoskedasticity of the outcome's error."""
        if self.fit.parameters.mixture is not None and (heaped := heaped_responses(self.fit.spec.system)):
            # A mixture that has absorbed the heaps fits them well, and no test of its residuals would object.
            name, share = max(heaped.items(), key=lambda each: each[1])
            self.misfits["errors' law"] = math.inf
            finding = f"No mixture can describe {name}: {share:.0%} of its rows have one of three values."
            return CheckResult(False, finding, share)
        violations = []
        for tests in self._tests:
            test, parts = tests.error_distribution()
            rejected = [each for each in parts if each.pvalue < ALPHA]
            is_shape = any(each.label == SHAPE for each in rejected)
            terms = tests.scale_terms if test.pvalue < ALPHA else ""
            if rejected and not is_shape:
                terms = terms or rejected[0].scale_terms
            # A wrong shape and heteroskedasticity can each look like the other.
            faults = ["another skewness or other tails than the model's"] if is_shape else []
            if terms or not is_shape:
                faults.append("a spread that varies")
            description = f"The error of {tests.equation.name} has {', or '.join(faults)}"
            remedy = partial(advice.richer_distribution, self.fit, tests.equation, terms)
            violations.append(Violation(test, description, remedy, _has_latent(tests)))
        return self._worst("errors' law", violations, "The residuals' shape and spread fit the law")

    def comparison_text(self) -> str:
        """Put the effect that relies most on the model beside its robust estimate, if there is one to report."""
        try:
            *_, j, (name, robust, _, _) = self._reliance[1]
        except NotCheckable:
            return ""
        estimates, fitted = robust_estimates(self.fit, j), self._fitted_effect(j, name)
        if not estimates.reportable:
            return ""
        robust = replace(robust, se=robust.se * self._se_ratio)
        other = f"{with_se(robust)} by {estimates.method}, which assumes less"
        if fitted is None:
            return f"The effect of {name} is {other}."
        if self.fit.spec.kind == "switching":
            return f"The ATE of {name} is {with_se(fitted)} in this fit. The compliers' effect is {other}."
        kind = "effect" if fitted.name == "coefficient" else fitted.name
        return f"The {kind} of {name} is {with_se(fitted)} in this fit, and {other}."

    def estimator_advice(self) -> str:
        """Name the estimator to use when the model itself is false."""
        tests, control_holds = self._tests[0], True
        is_shared = not tests.first_stages or (tests.structural is not None and tests.has_linear_effects)
        if is_shared and self._biases.get("outcome's equation", 0.0) > MATERIAL_BIAS:
            return ""  # What the equation lacks is correlated with the instruments, and so biases 2SLS too.
        if "confounding" in self.misfits and not tests.has_linear_effects:
            control_holds = self._has_heteroskedastic_first_stage() or not tests.confounding_varies()
        if tests.equation.response.limited and "errors' law" in self.misfits:
            # For such an outcome the control function still takes the rest of the error to be normal.
            is_worst = max(self.misfits, key=self.misfits.__getitem__) == "errors' law"
            control_holds = control_holds and not tests.scale_terms and not is_worst
        return advice.robust_estimator(self.fit, tests, control_holds)

    def _has_heteroskedastic_first_stage(self) -> bool:
        test = self._worst_first_stage[0]
        return test.label == HETEROSKEDASTICITY and test.pvalue < ALPHA


def _has_latent(tests: OutcomeTests) -> bool:
    return tests.has_limited_first_stage or tests.equation.response.limited


def overidentification_check(fit: Fit, test: Overidentification | None) -> CheckResult | None:
    """Judge the test that spare instruments give one answer; None if there are none."""
    if test is None:
        return None
    if not all(each.passed for each in instrument_findings(fit)):
        raise NotCheckable(
            "With weak or many instruments the test rejects too often. See test_instruments()."
        )
    statistic, pvalue, shift = test
    if math.isnan(statistic):
        raise NotCheckable("There are too few clusters, or rows in which the instruments vary, to test it.")
    if pvalue >= ALPHA:
        return CheckResult(
            True, f"There is no clear difference between them ({p_text(pvalue)}).", statistic, pvalue
        )
    found = f"The instruments give different answers ({p_text(pvalue)})"
    if shift <= MATERIAL_BIAS:
        return CheckResult(True, f"{found}, but no one of them moves the estimate much.", statistic, pvalue)
    finding = f"{found}: leaving one out moves the estimate by {shift:.1f} standard errors."
    remedy = (
        "Fit with each instrument in turn, and see sensitivity(): one may be invalid, or the effect may vary."
    )
    return CheckResult(False, finding, statistic, pvalue, remedy)


def second_maximum_check(fit: Fit) -> CheckResult:
    """Look among the other maxima for one that is nearly as high, and gives another answer."""
    maximum = fit.details_of(MLDetails)
    if not maximum.other_maxima:
        return CheckResult(True, "Every starting point reached the same maximum.")
    other = maximum.other_maxima[0]
    fall = maximum.llf - other["llf"]
    names = [equation.prefix + name for equation in fit.spec.outcomes for name in equation.column_names]
    shifts = {
        name: abs(other["params"][name] - fit.named[name][0]) / float(fit.uncertainty.sd(fit.named[name]))
        for name in names
        if name in fit.named and not name.endswith("Intercept")
    }
    found = f"Another maximum has a log likelihood {abs(fall):,.1f} {'lower' if fall > 0 else 'higher'}"
    # A maximum whose likelihood is below ALPHA times the fit's is ruled out about as firmly as a test would.
    if fall > -math.log(ALPHA) or max(shifts.values(), default=0.0) <= MATERIAL_BIAS:
        return CheckResult(True, f"{found}.", fall)
    name = max(shifts, key=shifts.__getitem__)
    finding = f"{found}, and there {name} is {number(other['params'][name])}."
    return CheckResult(False, finding, fall, advice="Report both maxima; start_params= chooses between them.")
