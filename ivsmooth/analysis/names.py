"""Finding an equation or a smooth from what the user typed."""

import ast
import re

from ivsmooth._wording import not_found
from ivsmooth.exceptions import IVSmoothError
from ivsmooth.formula.equation import Equation
from ivsmooth.formula.smooths import Smooth
from ivsmooth.spec.spec import Spec


class UnknownSmoothError(IVSmoothError):
    """No smooth has the name given."""


def parameter_names(equation: Equation) -> dict[str, str]:
    """Map the bare names of an equation's coefficients and its family's own parameters to their public names."""
    own = equation.response.ancillary.labels(equation.name)
    return {
        column: equation.prefix + column for column in equation.column_names[: equation.n_estimated]
    } | own


def family_name(smooth: Smooth) -> str:
    """Return a smooth's name without its level: ``s(x):g`` for ``s(x):g[a]``."""
    if smooth.by_level is None:
        return smooth.name
    return smooth.name[: smooth.name.index(f":{smooth.by_name}[")] + f":{smooth.by_name}"


def find_smooths(spec: Spec, text: str, within: Equation | None = None) -> tuple[str, Equation, list[Smooth]]:
    """Return the public name, the equation and the smooth meant; for a categorical `by`, one for each level.

    The public name wins. After it come the formula's own text, a name without its equation, and a bare
    variable, each only if it means one term.
    """
    if not isinstance(text, str):
        raise IVSmoothError(f"Name a smooth by its text, such as 's(x)', not {text!r}.")
    terms: dict[str, tuple[Equation, list[Smooth]]] = {}
    for equation in [within] if within else spec.all_equations:
        for smooth in equation.smooths:
            terms[equation.prefix + smooth.name] = equation, [smooth]
            if smooth.by_level is not None:
                terms.setdefault(equation.prefix + family_name(smooth), (equation, []))[1].append(smooth)
    if not terms:
        where = f"The equation for {within.name!r}" if within else "The model"
        raise UnknownSmoothError(f"{where} has no smooth terms. Its linear coefficients are in `params`.")
    if text in terms:
        return text, *terms[text]

    def spellings(name: str) -> list[list[str]]:
        equation, smooths = terms[name]
        bare = name.removeprefix(equation.prefix)
        loose = [bare]
        if smooths[0].by_level is None or bare != smooths[0].name:
            variables = ",".join(smooths[0].variables)
            loose += [variables, f"s({variables})"]
        full = [f"{equation.name}~{form}" for form in loose]
        return [[name, f"{equation.name}~{bare}"], [bare], [*loose, *full]]

    wanted = {_normalised(text), _normalised(_without_options(text))}
    for closeness in range(3):
        found = [name for name in terms if wanted & set(map(_normalised, spellings(name)[closeness]))]
        if len(found) == 1:
            return found[0], *terms[found[0]]
        if found:
            raise IVSmoothError(
                f"{text!r} could mean {' or '.join(map(repr, found))}. Give one of these names."
            )
    raise UnknownSmoothError(not_found("smooth", text, terms))


def _normalised(text: str) -> str:
    """Drop the spaces and the quoting, which the same name can have in several ways."""
    return re.sub(r"[\s`'\"]", "", re.sub(r"\bQ\((['\"])(.*?)\1\)", r"\2", text))


def _without_options(text: str) -> str:
    """Turn a term as the formula has it into its name: ``d ~ s(x, k=9, by=g)`` into ``d~s(x):g``."""
    if match := re.fullmatch(r"(.*~)?\s*\(\s*1\s*\|(.*)\)\s*", text, re.DOTALL):
        return f"{match[1] or ''}s({match[2]})"
    if not (match := re.fullmatch(r"(.*?~)?\s*((?:s|te)\s*\(.*\))\s*", text, re.DOTALL)):
        return text
    source = re.sub(r"`([^`]*)`", lambda quoted: f"Q({quoted[1]!r})", match[2])
    try:
        call = ast.parse(source, mode="eval").body
    except (SyntaxError, ValueError, RecursionError):
        return text
    if not isinstance(call, ast.Call):
        return text
    arguments = ",".join(ast.get_source_segment(source, argument) or "" for argument in call.args)
    by = "".join(f":{ast.get_source_segment(source, k.value)}" for k in call.keywords if k.arg == "by")
    return f"{match[1] or ''}{ast.unparse(call.func)}({arguments}){by}"


def is_smoothing(name: str) -> bool:
    """Tell whether a parameter is a variance of a smooth's prior."""
    return name.startswith(("tau2(", "first_step("))


def is_positive(name: str) -> bool:
    """Tell whether a parameter cannot be zero, so that testing for zero would mean nothing."""
    return (name.startswith(("sigma(", "nu(")) and ")~" not in name) or is_smoothing(name)
