"""When a joint fit's assumption fails: the evidence must be clear, and the answer must be able to move.

An answer can move in three ways. Relaxing the assumption may shift it, by more than chance. The instruments may
disagree with it. Or, where latent values are hidden, it may lean on the model: the estimate under fewer assumptions
is far from it or much less precise, so what it knows comes from the assumption.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

from scipy import special

from ivsmooth.analysis.checks import advice
from ivsmooth.analysis.checks.answers import Answer, benchmark, is_additive, own_effect
from ivsmooth.analysis.checks.moments import Evidence, NotCheckable
from ivsmooth.analysis.checks.regression import SHAPE, SPREAD
from ivsmooth.analysis.checks.specification import Specification
from ivsmooth.analysis.instruments.strength import instrument_findings
from ivsmooth.estimators.details import MLDetails
from ivsmooth.estimators.fit import Fit
from ivsmooth.report.formatting import number, probability
from ivsmooth.report.inference import Estimate
from ivsmooth.system.heaping import heaped_responses

CLEAR = 0.005
"""The p-value of clear evidence. Seven checks at this level raise a false alarm in at most 3.5% of true models."""
MATERIAL = 0.75
"""A shift in standard errors that matters. At this bias a 95% interval covers 88% of the time."""
_LEANING, _TOO_SHORT = 0.75, 1.2
# A probit fitted to logistic data departs by about half of this.
_NOTICEABLE = 0.002
_SUGGESTIVE, _LEAST_GAP_VARIANCE, _DRAWS = 0.05, 0.25, 400

Outcome = tuple[bool, str, float, float, str]
"""Whether a check passed, its finding, statistic and p-value, and the advice."""


class Doubt(NamedTuple):
    """The evidence against an assumption, whether latent values are hidden, the fault in words, and its cure.

    If it `is_relied_on`, the answers rest on the assumption however well they agree with their rivals.
    """

    evidence: Evidence
    is_hidden: bool
    fault: str
    cure: Callable[[], str]
    is_relied_on: bool = False


def p_text(pvalue: float) -> str:
    """Write a p-value for a sentence."""
    return "p < 0.001" if pvalue < 0.001 else f"p = {probability(pvalue)}"


def with_error(estimate: Estimate) -> str:
    """Write an estimate with its standard error, to the digits that this leaves."""
    digits = max(1 - math.floor(math.log10(estimate.se)), 0) if 1e-4 < estimate.se < 1e6 else None
    value, se = (
        number(x, spread=estimate.se) if digits is None else f"{x:,.{digits}f}"
        for x in (estimate.value, estimate.se)
    )
    return f"{value} (s.e. {se})"


class Judge:
    """Asks a joint fit each question. A method raises `NotCheckable` if its question cannot be asked."""

    def __init__(self, fit: Fit) -> None:
        spec = fit.spec
        self.fit = fit
        self._outcomes = range(len(spec.equations if spec.kind == "sur" else spec.outcomes))
        self._effects: dict[tuple[int, str], Estimate | None] = {}
        self.departures: dict[str, float] = {}
        self._moves: dict[str, float] = {}
        self.ratio = 1.0

    @cached_property
    def tests(self) -> list[Specification]:
        """Those of each outcome."""
        return [Specification(self.fit, j) for j in self._outcomes]

    @cached_property
    def _answers(self) -> list[tuple[int, Answer]]:
        positions = self._outcomes if self.fit.spec.kind == "sur" else [0]
        found, reasons = [], []
        for j in positions:
            try:
                found += [(j, answer) for answer in benchmark(self.fit, j).answers]
            except NotCheckable as reason:
                reasons.append(reason)
        if not found:
            raise reasons[0]
        return found

    def _effect(self, j: int, name: str) -> Estimate | None:
        if (j, name) not in self._effects:
            is_costly = self.fit.spec.equations[j].response.limited
            fit = replace(self.fit, parameters=self.fit.points(_DRAWS)) if is_costly else self.fit
            self._effects[j, name] = own_effect(fit, j, name)
        return self._effects[j, name]

    def _is_efficient(self) -> bool:
        """Tell whether the fit may be taken to use all that the estimate under fewer assumptions does."""
        if any(not each.passed for each in instrument_findings(self.fit)):
            return False
        try:
            # The series follows a curve in the selection rule that the fit lacks.
            return self.fit.spec.kind != "selection" or self._first_stages[0].pvalue >= CLEAR
        except NotCheckable:
            return True

    @cached_property
    def _gap(self) -> tuple[float, float, float, int]:
        """The largest gap's z, its p-value, its size in the fit's standard errors, and its place among the answers."""
        is_efficient, found = self._is_efficient(), []
        for at, (j, (name, _, gap)) in enumerate(self._answers):
            own = self._effect(j, name) if is_efficient and is_additive(self.fit.spec, j) else None
            # The gap's variance is the difference (Hausman, 1978) only as far as the fit is efficient.
            least = _LEAST_GAP_VARIANCE * (1 + self.fit.vcov.is_sandwich) * gap.se**2
            variance = gap.se**2 if own is None else max(gap.se**2 - own.se**2, least)
            z = gap.value / math.sqrt(variance) if variance > 0 else 0.0
            df = self.fit.vcov.n_clusters - 1
            tail = special.stdtr(df, -abs(z)) if df > 0 else special.ndtr(-abs(z))
            size = abs(gap.value) / min(gap.se, (own or gap).se) if z else 0.0
            found.append((z, min(1.0, 2 * float(tail) * len(self._answers)), size, at))
        return max(found, key=lambda each: abs(each[0]))

    @cached_property
    def _leaning(self) -> tuple[float, int]:
        """How far, in the fit's standard errors, an answer is expected to move under fewer assumptions; and which."""
        found = []
        for at, (j, (name, fewer, gap)) in enumerate(self._answers):
            if (own := self._effect(j, name)) is not None:
                # The slope of a probability is another average than that of 2SLS, even where the model is true.
                is_slope = own.name == "average effect" and self.fit.spec.equations[j].response.has_levels
                apart = gap.value if is_slope else own.value - fewer.value
                distance = apart**2 + max(fewer.se**2 - own.se**2, 0)
                found.append((math.sqrt(distance) / own.se, at))
        return max(found, default=(math.inf, 0))

    def _leans(self) -> bool:
        spec = self.fit.spec
        if spec.kind == "switching" and self.tests[0].sources:
            return True  # Effects beyond the compliers' come from the model alone.
        try:
            return self._leaning[0] > _LEANING
        except NotCheckable:
            return True

    def _matters(self, evidence: Evidence, is_hidden: bool, is_relied_on: bool) -> bool:
        if evidence.move > MATERIAL:
            return True
        try:
            if self._gap[1] < _SUGGESTIVE and self._gap[2] > MATERIAL:
                return True
        except NotCheckable:
            pass
        return is_hidden and evidence.departure > _NOTICEABLE and (is_relied_on or self._leans())

    def _is_hidden(self, tests: Specification, outcome: bool = True) -> bool:
        stages = [*tests.sources, *[tests.stage] * outcome]
        return any(stage.equation.response.limited for stage in stages)

    def _judged(self, name: str, found: list[Doubt], sound: str) -> Outcome:
        """Judge each outcome's doubt, and report the worst. `sound` words the finding that there is none."""
        outcomes = []
        for own, is_hidden, fault, cure, is_relied_on in found:
            evidence = own._replace(pvalue=min(1.0, own.pvalue * len(found)))
            figures, p = (evidence.statistic, evidence.pvalue), p_text(evidence.pvalue)
            if evidence.pvalue >= CLEAR:
                outcomes.append((True, f"{sound} ({p}).", *figures, ""))
            elif not self._matters(evidence, is_hidden, is_relied_on):
                outcomes.append((True, f"{fault} ({p}), but the answer hardly rests on that.", *figures, ""))
            else:
                self.departures[name] = max(evidence.departure, self.departures.get(name, 0.0))
                self._moves[name] = max(evidence.move, self._moves.get(name, 0.0))
                size = f", which moves the answer by {evidence.move:.1f} standard errors" * (
                    evidence.move > MATERIAL
                )
                outcomes.append((False, f"{fault} ({p}){size}.", *figures, cure()))
        return min(outcomes, key=lambda each: (each[0], each[3]))

    def agreement(self) -> Outcome:
        """Compare the fit with the estimate under fewer assumptions."""
        z, pvalue, size, at = self._gap
        j, (name, _, _) = self._answers[at]
        method = benchmark(self.fit, j).method
        if pvalue >= CLEAR or size <= MATERIAL:
            return True, f"The fit agrees with {method} ({p_text(pvalue)}).", z, pvalue, ""
        finding = f"On the effect of {name}, {method} contradicts the fit by {size:.1f} standard errors"
        finding += f" ({p_text(pvalue)})."
        priors = "Check that your priors allow that estimate." * (
            self.fit.has_draws and self.fit.spec.options["priors"] is not None
        )
        return False, finding, z, pvalue, priors

    def interval(self) -> Outcome:
        """Compare robust standard errors with the model's."""
        if self.fit.vcov.is_sandwich:
            return (
                True,
                f"The standard errors are {self.fit.vcov.describe('', 'robust')}, so they do not rest on the model.",
                math.nan,
                math.nan,
                "",
            )
        found = [each for tests in self.tests if (each := tests.error_ratio()) is not None]
        if not found:
            raise NotCheckable("The equation has no single slope to compare.")
        ratio, pvalue, name = max(found, key=lambda each: (each[1] < CLEAR, each[0]))
        pvalue = min(1.0, pvalue * len(found))
        text = f"The robust standard error for {name.strip()} is {ratio:.2f} times the model's ({p_text(pvalue)})"
        if pvalue >= CLEAR or ratio < _TOO_SHORT:
            return True, f"{text}.", ratio, pvalue, ""
        self.ratio = ratio
        cure = 'Fit with cov_type="robust", or "cluster" if the rows come in groups.'
        return False, f"{text}, so the interval is too short.", ratio, pvalue, cure

    def confounding(self) -> Outcome:
        """Test that the outcome's error is a straight line in the others."""
        found = []
        for tests in self.tests:
            names = " or ".join(source.equation.name for source in tests.sources)
            fault = f"The error of {tests.equation.name} is not one straight line in that of {names}"
            is_hidden = self._is_hidden(tests)
            cure = partial(self._richer_law, tests) if is_hidden else str
            # An effect on a probability is an average over the confounding, so its shape enters the answer.
            is_relied_on = tests.equation.response.has_levels
            found.append(Doubt(tests.confounding(), is_hidden, fault, cure, is_relied_on))
        return self._judged("confounding", found, "There is no clear sign that it bends or varies")

    def _richer_law(self, tests: Specification) -> str:
        return advice.richer_law(self.fit, tests.equation, tests.spread_along)

    def form(self) -> Outcome:
        """Test that the outcome's equation lacks no curve or product of the controls."""
        found = []
        for tests in self.tests:
            evidence, where = tests.form(), "every equation" if tests.sources else "it"
            cure = partial(advice.richer_terms, self.fit, evidence.suspect, where)
            fault = f"The equation for {tests.equation.name} lacks a curve or a product of the controls"
            found.append(Doubt(evidence, self._is_hidden(tests, outcome=False), fault, cure))
        return self._judged(
            "outcome's equation", found, "Powers and products of the controls add nothing clear"
        )

    @cached_property
    def _first_stages(self) -> tuple[Evidence, int]:
        evidence, equation = self.tests[0].first_stages()
        if self.fit.spec.kind == "switching" and evidence.pvalue < CLEAR:
            evidence = max(evidence, self.tests[1].first_stages()[0], key=lambda each: each.move)
        return evidence, self.fit.spec.position(equation)

    def first_stage(self) -> Outcome:
        """Test the first stages' means, spreads and hidden errors."""
        evidence, equation = self._first_stages[0], self.fit.spec.equations[self._first_stages[1]]
        faults = {
            SHAPE: "has an error of another shape than the model's",
            SPREAD: "has an error whose spread varies",
        }
        fault = (
            f"The equation for {equation.name} {faults.get(evidence.suspect, 'lacks a curve or a product')}"
        )

        def cure() -> str:
            if evidence.suspect in faults:
                return advice.richer_law(self.fit, equation, evidence.along)
            return advice.richer_terms(self.fit, evidence.suspect, f"the equation for {equation.name}")

        # A binary first stage can be wrong only in its probabilities, and the move from those is known.
        found = [
            Doubt(evidence, equation.response.limited and not equation.response.is_probability, fault, cure)
        ]
        return self._judged(
            "first stage", found, "Powers of its index add nothing clear, and its spread is even"
        )

    def law(self) -> Outcome:
        """Test the shape and the spread of the outcome's error."""
        if self.fit.parameters.mixture is not None and (heaped := heaped_responses(self.fit.spec.system)):
            # A mixture that has absorbed the heaps fits them well, and no test of its residuals would object.
            name, share = max(heaped.items(), key=lambda each: each[1])
            self.departures["errors' law"] = math.inf
            finding = f"No mixture can describe {name}: {share:.0%} of its rows have one of three values."
            return False, finding, share, math.nan, ""
        found = []
        for tests in self.tests:
            equation, (evidence, each) = tests.equation, tests.law()
            is_shape = any(test.suspect == SHAPE and test.pvalue < CLEAR for test in each)
            along = tests.spread_along if evidence.pvalue < CLEAR else ""
            along = along or next((test.along for test in each if test.pvalue < CLEAR and not is_shape), "")
            # A wrong shape and a varying spread can each look like the other.
            faults = ["another skewness or other tails than the model's"] * is_shape
            faults += ["a spread that varies"] * (bool(along) or not is_shape)
            fault = f"The error of {equation.name} has {', or '.join(faults)}"
            cure = partial(advice.richer_law, self.fit, equation, along)
            found.append(Doubt(evidence, self._is_hidden(tests), fault, cure))
        return self._judged("errors' law", found, "The residuals' shape and spread fit the law")

    def figure(self) -> str:
        """Put the answer that is most in doubt beside its estimate under fewer assumptions."""
        try:
            j, (name, fewer, _) = self._answers[self._leaning[1]]
        except NotCheckable:
            return ""
        method, own = benchmark(self.fit, j).method, self._effect(j, name)
        rival = f"{with_error(replace(fewer, se=fewer.se * self.ratio))} by {method}, which assumes less"
        if own is None:
            return f"The effect of {name} is {rival}."
        if self.fit.spec.kind == "switching":
            return f"The ATE of {name} is {with_error(own)} in this fit. The compliers' effect is {rival}."
        kind = "effect" if own.name == "coefficient" else own.name
        return f"The {kind} of {name} is {with_error(own)} in this fit, and {rival}."

    def way_out(self) -> str:
        """Name the estimator to use when the model itself is false."""
        tests, holds = self.tests[0], True
        is_shared = not tests.sources or (tests.structural is not None and tests.is_straight)
        if is_shared and self._moves.get("outcome's equation", 0.0) > MATERIAL:
            return ""  # What the equation lacks goes with the instruments, and so biases 2SLS too.
        if "confounding" in self.departures and not tests.is_straight:
            evidence = self._first_stages[0]
            holds = (evidence.suspect == SPREAD and evidence.pvalue < CLEAR) or not tests.confounding_varies()
        if tests.equation.response.limited and "errors' law" in self.departures:
            # For such an outcome the control function still takes the rest of the error to be normal.
            holds &= (
                not tests.spread_along
                and max(self.departures, key=self.departures.__getitem__) != "errors' law"
            )
        return advice.fewer_assumptions(self.fit, tests, holds)


def disagreement(fit: Fit) -> Outcome | None:
    """Test that spare instruments give one answer; None if there are none."""
    if (found := benchmark(fit, 0).disagreement) is None:
        return None
    if not all(each.passed for each in instrument_findings(fit)):
        raise NotCheckable(
            "With weak or many instruments the test rejects too often. See test_instruments()."
        )
    statistic, pvalue, move = found
    if pvalue >= CLEAR:
        return True, f"There is no clear difference between them ({p_text(pvalue)}).", statistic, pvalue, ""
    text = f"The instruments give different answers ({p_text(pvalue)})"
    if move <= MATERIAL:
        return True, f"{text}, but no one of them moves the estimate much.", statistic, pvalue, ""
    cure = (
        "Fit with each instrument in turn, and see sensitivity(): one may be invalid, or the effect may vary."
    )
    return (
        False,
        f"{text}: leaving one out moves the estimate by {move:.1f} standard errors.",
        statistic,
        pvalue,
        cure,
    )


def second_maximum(fit: Fit) -> Outcome:
    """Look among the other maxima for one that is nearly as high, and gives another answer."""
    maximum = fit.details_of(MLDetails)
    if not maximum.other_maxima:
        return True, "Every starting point reached the same maximum.", math.nan, math.nan, ""
    rival = maximum.other_maxima[0]
    fall = maximum.llf - rival["llf"]
    names = [equation.prefix + name for equation in fit.spec.outcomes for name in equation.column_names]
    moves = {
        name: abs(rival["params"][name] - fit.named[name][0]) / float(fit.uncertainty.sd(fit.named[name]))
        for name in names
        if name in fit.named and not name.endswith("Intercept")
    }
    text = f"Another maximum has a log likelihood {abs(fall):,.1f} {'lower' if fall > 0 else 'higher'}"
    if fall > -math.log(CLEAR) or max(moves.values(), default=0.0) <= MATERIAL:
        return True, f"{text}.", fall, math.nan, ""
    name = max(moves, key=moves.__getitem__)
    finding = f"{text}, and there {name} is {number(rival['params'][name])}."
    return False, finding, fall, math.nan, "Report both maxima; start_params= chooses between them."
