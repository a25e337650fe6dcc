"""Tell columns that are collinear from those that only seem so, because a variable's origin is far from its values.

Beside an intercept, a variable's origin does not matter. In a power or an interaction it does: if x varies by 1
around 1e9, then x:d is 1e9 times d to nine digits, which rounding error cannot tell from collinearity.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from ivsmooth._wording import as_term
from ivsmooth.exceptions import IVSmoothError, silenced
from ivsmooth.spec.spec import Spec
from ivsmooth.system.fixed_columns import CollinearError

_FAR = 100  # standard deviations from zero. Calendar years are, and their fourth power seems collinear.


def far_variables(spec: Spec) -> list[str]:
    """Return the linear terms' variables that lie far from zero, and that only arithmetic is done with."""
    used: dict[str, None] = {}
    fixed: set[str] = set()
    for equation in spec.all_equations:
        fixed.update(*(smooth.columns for smooth in equation.smooths))
        fixed.update(*(effects.spec.variables for effects in equation.fixed_effects))
        for factor in equation.columns.factors:
            used |= dict.fromkeys(factor.expression.columns)
            if not factor.expression.is_polynomial:
                fixed.update(factor.expression.columns)
    columns = (spec.data[name] for name in used if name not in fixed and spec.data[name].dtype.kind in "iuf")
    return [str(column.name) for column in columns if abs(column.mean()) > _FAR * column.std() > 0]


def centred(spec: Spec, names: list[str]) -> Spec:
    """Return a model whose terms are computed from these variables less their means."""
    data = spec.data.assign(**{name: spec.data[name] - spec.data[name].mean() for name in names})
    return replace(spec, rows=replace(spec.rows, data=data))


def far_origin_error(spec: Spec, names: list[str]) -> CollinearError:
    """Return the refusal of terms that can be told apart only once these variables are centred."""
    where = "; ".join(
        f"{name!r} has a mean of {spec.data[name].mean():.6g} and a standard deviation of {spec.data[name].std():.3g}"
        for name in names
    )
    return CollinearError(
        f"Some terms are collinear to within rounding error, only because a variable is far from zero: {where}. "
        f"Subtract a number near its mean in the data, or write center({as_term(names[0])}) in every term."
    )


@contextmanager
def explain_far_origins(spec: Spec) -> Iterator[None]:
    """Name the real cause when a system's columns are refused as collinear, and centring cures that."""
    try:
        yield
    except CollinearError as error:
        if (names := far_variables(spec)) and _assembles(centred(spec, names)):
            raise far_origin_error(spec, names) from error
        raise


def _assembles(spec: Spec) -> bool:
    try:
        with silenced():
            _ = spec.system
    except IVSmoothError:
        return False
    return True
