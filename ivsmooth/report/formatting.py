"""Numbers as text that stays readable in any unit."""

import math

_SMALLEST_PLAIN, _LARGEST_PLAIN = 1e-4, 1e7


def number(value: float, digits: int = 4, spread: float | None = None) -> str:
    """Write a number to `digits` decimals, or otherwise where that would hide it or drown it in digits.

    Parameters
    ----------
    value : float
    digits : int
        The decimals of a number near one.
    spread : float, optional
        The standard error. It sets the decimals, so that an estimate, its error and its interval agree in
        them, and the error keeps two significant digits.
    """
    if math.isnan(value):
        return "nan"
    if math.isinf(value):
        return "inf" if value > 0 else "-inf"
    known = spread is not None and math.isfinite(spread) and spread > 0
    unit = spread if known and spread is not None else abs(value)
    if unit == 0:
        return f"{0:.{digits}f}"
    magnitude = math.floor(math.log10(unit))
    if max(abs(value), unit) >= _LARGEST_PLAIN or unit < _SMALLEST_PLAIN / 10:
        # A precise estimate needs more digits for its error to mean anything.
        extra = math.floor(math.log10(abs(value))) - magnitude + 1 if value else 0
        return f"{value:.{min(max(digits - 1, extra, 1), 12)}e}"
    decimals = max(digits, 1 - magnitude) if magnitude < 1 else max(digits - 1 - magnitude, 0)
    text = f"{value:.{decimals}f}"
    return text.lstrip("-") if float(text) == 0 else text


def probability(value: float, smallest: float = 0.001) -> str:
    """Write a probability, or say that it is below the `smallest` that can be told from zero."""
    smallest = max(0.001, math.ceil(smallest * 1000 - 1e-9) / 1000)
    return f"<{smallest:.3f}" if value < smallest else f"{value:.3f}"


def level(alpha: float) -> str:
    """Write the coverage that goes with `alpha`, such as ``95%``."""
    return f"{100 * (1 - alpha):.10g}%"
