"""Tests of an equation's form, its confounding and its errors' law, with how far each would move the answers."""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from itertools import combinations

import numpy as np

from ivsmooth._arrays import Array
from ivsmooth.analysis.checks.bend import bend_test
from ivsmooth.analysis.checks.moments import Evidence, NotCheckable, Projection, Sample, strongest
from ivsmooth.analysis.checks.regression import HEARD, SHAPE, SPREAD, WAVES, Regression
from ivsmooth.analysis.checks.residuals import Observed, correlation, influence
from ivsmooth.analysis.checks.stage import MOST_FACTORS, Probes, Stage, conditioning, design_of, unnamed
from ivsmooth.estimators.fit import Fit
from ivsmooth.estimators.linear.design import confounded
from ivsmooth.formula.equation import Equation
from ivsmooth.system.errors import NormalErrors

_MOST_SQUARES = 8


class Specification:
    """The tests of one outcome's equation. `mended` first stages take the place of the fitted ones."""

    def __init__(self, fit: Fit, j: int, mended: dict[int, Observed] | None = None) -> None:
        spec = fit.spec
        self.fit, self.equation = fit, spec.equations[j]
        self.sample = Sample.of(fit, self.equation)
        self.stage = Stage(fit, j, self.sample, mended or {})
        self._tested: dict[int, tuple[list[Evidence], Regression]] = {}
        sources = [] if spec.kind == "sur" else confounded(spec)
        self.sources = [self.stage.other(k) for k in sources]
        self.endogenous = spec.explained_by(sources) & self.equation.variables

    @cached_property
    def is_straight(self) -> bool:
        """Whether each endogenous variable is one column by itself, which an instrument's mean identifies."""
        equation, used = (
            self.equation,
            [each for each in self.equation.column_variables if each & self.endogenous],
        )
        is_alone = all(each <= self.endogenous for each in used) and len(set(used)) == len(used)
        return is_alone and not any(smooth.columns & self.endogenous for smooth in equation.smooths)

    @property
    def is_linear(self) -> bool:
        """Whether every response is seen and the effects are straight, so that the fit is close to linear IV's."""
        is_seen = not any(source.equation.response.limited for source in self.sources)
        return self.structural is not None and self.is_straight and is_seen

    @cached_property
    def structural(self) -> Regression | None:
        """The regression of an outcome's own error on controls and instruments, if every row shows it."""
        if self.fit.spec.kind != "iv" or self.equation.response.limited or not self.endogenous:
            return None
        stages = [each for each in self.sources if each.equation.explains & self.endogenous]
        instruments = [each.parts[0] for each in stages]
        controls = design_of(
            self.stage, self.fit.spec.explained_by(each.j for each in self.sources), frozenset()
        )[0]
        contrasts = dict(zip((each.equation.name for each in stages), np.eye(len(stages)), strict=True))
        return Regression(
            self.stage, self.stage.residuals_given([]), np.column_stack([*instruments, controls]), contrasts
        )

    @cached_property
    def conditional(self) -> Regression:
        """The regression of the outcome's residual, given the other responses, on its terms and their errors."""
        return _regression(self.stage, self.endogenous or self.equation.variables, self.sources)

    def form(self) -> Evidence:
        """Add powers and products of the controls, and of their indices."""
        probes = _bends(self.stage)
        indices = [each.parts[1] for each in [self.stage, *self.sources]]
        products = [index * other for index, other in combinations(indices, 2)]
        products += [index * index * power for index in indices for power in (1, index)]
        probes |= unnamed(products)
        if self.structural is not None and self.is_straight:
            return strongest(self.structural.fitted_by(probes)[0])
        return strongest(self.conditional.fitted_by(probes)[0])

    def confounding(self) -> Evidence:
        """Let the outcome's error bend in each other error, and let its slope there vary with that one's index.

        A curve that a binary first stage clearly lacks would pass for such a bend, so it is put in first.
        """
        mended = {}
        for source in (each for each in self.sources if each.equation.response.is_probability):
            with suppress(NotCheckable):
                if any(each.pvalue < HEARD for each in self._tests_of(source)[0]):
                    own = source.observed(source.j)
                    mended[source.j] = replace(own, index=own.index + self._lacking(source)[0])
        return (Specification(self.fit, self.stage.j, mended) if mended else self).bends_in_errors()

    def bends_in_errors(self) -> Evidence:
        """Test the confounding with the first stages as they stand."""
        found = []
        for source in self.sources:
            (instruments, _, index), error = source.parts, source.residuals.hermite(1)
            probes = {SHAPE: source.residuals.hermite(2), f"{SHAPE} ": source.residuals.hermite(3)}
            probes |= unnamed([error * index, error * index * index, error * instruments])
            found += self.conditional.fitted_by(probes)[0]
        found += self._bend_in_hidden_error()
        return strongest([each._replace(move=0.0) for each in found] if self.is_linear else found)

    def _bend_in_hidden_error(self) -> list[Evidence]:
        """Add the score test of that bend where one hidden error confounds a seen one, under the normal law."""
        spec, (source, *_) = self.fit.spec, self.sources
        is_normal = isinstance(spec.errors, NormalErrors) and not spec.error_equations
        is_pair = len(conditioning(spec, self.stage.j)) == 1 and not self.equation.response.limited
        if not (is_normal and is_pair and source.equation.response.limited):
            return []
        basis = Projection(
            self.sample, design_of(self.stage, frozenset(), frozenset())[0], self.sample.weights
        ).basis
        seen, hidden = self.stage.residuals_given([]), source.residuals_given([self.stage.j])
        return bend_test(self.sample, basis, seen, hidden, correlation(self.fit, self.stage.j, source.j))

    def confounding_varies(self) -> bool:
        """Tell whether the slope in another error varies with its index, however the outcome's error bends in it."""
        columns, contrasts = design_of(self.stage, frozenset(), frozenset())
        errors = [source.residuals.hermite(1) for source in self.sources]
        bends = [source.residuals.waves(2 * WAVES) for source in self.sources]
        bends += [source.residuals.hermite(2) for source in self.sources]
        regression = Regression(
            self.stage, self.stage.residuals, np.column_stack([columns, *errors, *bends]), contrasts
        )
        probes = [
            error * part
            for error, source in zip(errors, self.sources, strict=True)
            for part in source.parts[:2]
        ]
        return any(each.pvalue < HEARD for each in regression.fitted_by(unnamed(probes))[0])

    def first_stages(self) -> tuple[Evidence, Equation]:
        """Test each first stage's mean, spread and hidden error; return the evidence on the worst, and which it is."""
        found = []
        for source in self.sources:
            curves, regression = self._tests_of(source)
            tests = curves + regression.spread(_spread_columns(regression.stage))
            tests += regression.shape() if source.equation.response.limited else []
            found += [(each._replace(move=0.0), source) for each in tests]
        evidence = strongest([each for each, _ in found])
        source = min(found, key=lambda pair: (pair[0].pvalue, -pair[0].statistic))[1]
        if evidence.pvalue < HEARD:
            evidence = evidence._replace(move=self._moved_by_error(source, evidence.suspect == SPREAD))
        return evidence, source.equation

    def _tests_of(self, source: Stage) -> tuple[list[Evidence], Regression]:
        """Return the evidence that a first stage lacks a curve, and its regression given what bears on it."""
        if source.j not in self._tested:
            whole = self._whole(source)
            parents = [whole.other(k) for k in conditioning(self.fit.spec, source.j)]
            regression = _regression(whole, frozenset(), parents)
            self._tested[source.j] = regression.fitted_by(_curvature(whole))[0], regression
        return self._tested[source.j]

    def _lacking(self, source: Stage) -> tuple[Array, Array]:
        """Return, on the outcome's rows, the curve that a first stage's index lacks, and that in its error's mean."""
        whole = self._whole(source)
        regression = _regression(whole, frozenset(), [])
        curve = regression.fitted_by(_curvature(whole))[1]
        at = (
            slice(None) if whole is source else np.searchsorted(whole.sample.positions, self.sample.positions)
        )
        return curve[at], (regression.curvature * curve)[at]

    def _moved_by_error(self, source: Stage, is_spread: bool) -> float:
        """Return how far the answers move when the outcome is told what is wrong with a first stage's error."""
        if self.is_linear:
            return 0.0
        if is_spread and not source.equation.response.limited:
            probes = unnamed(
                [source.residuals.hermite(1) * column for column in _spread_columns(source).values()]
            )
            tests = self.conditional.fitted_by(probes)[0]
            return max((each.move for each in tests if each.pvalue < HEARD), default=0.0)
        rho = correlation(self.fit, self.stage.j, source.j)
        omitted = rho / np.sqrt(1 - rho**2) * self._lacking(source)[1]
        return self.conditional.moved_by(
            omitted, self.conditional.projection.residuals(omitted[:, None])[:, 0]
        )

    def _whole(self, source: Stage) -> Stage:
        """Return a first stage on its own rows, which under selection are more than the outcome's."""
        if len(source.equation.rows) == len(self.equation.rows):
            return source
        return Stage(self.fit, source.j, Sample.of(self.fit, source.equation), {})

    def law(self) -> tuple[Evidence, list[Evidence]]:
        """Test the shape of the outcome's error, and that its spread is constant. Return also the two tests."""
        regression, columns = self._widest, self.stage.plain_columns(MOST_FACTORS)
        columns[f"{self.stage.terms(False)} "] = self.stage.parts[1]
        for k, source in enumerate(self.sources):
            # Spaces keep the labels apart.
            pad, equation = "   " * (k + 1), source.equation
            columns |= {source.terms(True) + pad: source.parts[0], f"{pad} ": source.parts[2] ** 2}
            if regression is not self.structural:
                is_treatment = equation.response.is_probability and equation.explains & self.endogenous
                columns[f"{equation.name if is_treatment else ''}{pad}  "] = source.residuals.hermite(1)
        tests = regression.shape() + regression.spread(columns)
        clear = [each.move for each in tests if each.pvalue < HEARD]
        return strongest(tests)._replace(move=max(clear, default=0.0)), tests

    @cached_property
    def spread_along(self) -> str:
        """The controls and instruments, if the outcome's spread varies with some of them whatever its shape.

        A wrong shape makes the spread a function of the other errors, and of the index where that hides values. So
        these are held fixed.
        """
        regression, sample = self.structural or self.conditional, self.sample
        columns = self.stage.plain_columns(MOST_FACTORS) | {
            f"{self.stage.terms(False)} ": self.stage.parts[1]
        }
        columns |= {each.terms(True) + "  " * (k + 1): each.parts[0] for k, each in enumerate(self.sources)}
        held = [] if regression is self.structural else [each.residuals.hermite(1) for each in self.sources]
        if self.equation.response.limited:
            held.append(self.stage.observed(self.stage.j).index)
        powers = [sample.standardised(each) ** power for each in held for power in (1, 2, 3)]
        projection = Projection(sample, np.column_stack([np.zeros(len(sample)), *powers]), sample.weights)
        left = projection.residuals(np.column_stack([regression.residuals.waves(2)[:, 1], *columns.values()]))
        evidence = sample.test(left[:, :1] * left[:, 1:], list(columns))
        if evidence is None or evidence.pvalue >= HEARD / 10:
            return ""
        # Given the index, one variable can stand in for another.
        return " + ".join(
            filter(None, [self.stage.terms(False), *(each.terms(True) for each in self.sources[:1])])
        )

    @property
    def _widest(self) -> Regression:
        """The conditional regression, unless the other responses hide too much for it."""
        n_limited = sum(each.response.limited for each in self.fit.spec.equations[1:])
        return self.structural if self.structural is not None and n_limited > 1 else self.conditional

    def error_ratio(self) -> tuple[float, float, str] | None:
        """Compare robust standard errors with the model's: see `Regression.error_ratio`."""
        found, own = [], self.stage.observed(self.stage.j)
        is_plain = not self.equation.response.limited and (self.structural is not None or not self.sources)
        is_plain &= not self.fit.spec.error_equations  # The residuals' own score allows for a varying scale.
        score = influence(self.fit, self.stage.j, own.y - own.index) if is_plain else None
        if self.structural is not None:
            found.append(self.structural.error_ratio(score))
        if self.structural is None:
            found.append(self.conditional.error_ratio(score))
        elif not self.is_straight and self._widest is not self.structural:
            found.append(self.conditional.error_ratio())
        return max(filter(None, found), key=lambda each: (each[1] < HEARD, each[0]), default=None)


def _bends(stage: Stage) -> Probes:
    """Return the squares of an equation's plain terms, and the products of the first few."""
    columns = stage.plain_columns(_MOST_SQUARES)
    products = combinations(list(columns)[:MOST_FACTORS], 2)
    squares = {f"s({name})": values * values for name, values in columns.items()}
    return squares | {f"{a}:{b}": columns[a] * columns[b] for a, b in products}


def _curvature(stage: Stage) -> Probes:
    instruments, controls, index = stage.parts
    return _bends(stage) | unnamed([index * index, index * index * index, instruments * controls])


def _spread_columns(stage: Stage) -> Probes:
    instruments, controls, index = stage.parts
    terms = " + ".join(filter(None, [stage.terms(True), stage.terms(False)]))
    return {terms + pad: column for pad, column in unnamed([instruments, controls, index * index]).items()}


def _regression(stage: Stage, asked: frozenset[str], sources: list[Stage]) -> Regression:
    columns, contrasts = design_of(stage, frozenset(), asked)
    errors = [source.residuals.hermite(1) for source in sources]
    return Regression(stage, stage.residuals, np.column_stack([columns, *errors]), contrasts)
