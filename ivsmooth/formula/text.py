"""Recognise text that was meant as something else: numbers, dates, missing values, or one level twice."""

import decimal
import math
import numbers
import re
import unicodedata
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from ivsmooth._wording import as_term, listing

_SAMPLE = 2_000  # distinct values enough to tell what a column holds
_FEW_LEVELS = 20  # with no more, "1st" or "5 years" may well be categories
_LONGEST_NUMBER = 40
_WITH_UNIT = re.compile(r"-?\d+(?:[.,]\d+)*\s?(?:[^\W\d]|[°/]){1,8}")
_PLAIN_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_DECORATED_NUMBER = re.compile(
    r"[-+(\u2212\u2013<>=~'\"]{0,3}\s*(?:[$€£¥₹]|[A-Z]{3}\s)?[-\u2212\s]{0,3}"
    r"[.,]?\d[\d.,'\u2019\s]*(?:[eE][-+]?\d+)?(?:[%$€£¥₹]|(?<=\s)[A-Z]{3})?[-+)*'\"]{0,3}"
)
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    r"(?:\d{4}([-/.])\d\d?\1\d\d?|\d\d?([-/.])\d\d?\2(?:\d\d){1,2}"
    rf"|\d\d?\.?[- ]?{_MONTH}[- ]?(?:\d\d){{1,2}}|{_MONTH} \d\d?,? \d{{4}})(?:[ T]\d\d?:\d\d.*)?",
    re.IGNORECASE,
)
# The first are missing values in any column. The others may be true labels, except among numbers.
_NEVER_LABELS = re.compile(r"\.[a-z]?|nan|<na>|#n/a|#[a-z/0]+[!?]|\\n", re.IGNORECASE)
_MARKERS = re.compile(r"n[./]?a\.?|null|none|missing|unknown|[-\u2013\u2014?*.]+", re.IGNORECASE)
_YES = {"yes": "no", "y": "n", "true": "false", "t": "f", "ja": "nein", "oui": "non", "si": "no", "sí": "no"}
_NEGATION = r"(?:un|non[-_ ]?|not?[-_ ])"
_INVISIBLE = r"[\x00-\x08\x7f\xad\u200b-\u200f\u202a-\u202e\u2060\ufeff]"
# How labels can differ, the pandas code that merges them, and the same for one label.
_MERGES: list[tuple[str, str, Callable[[str], str]]] = [
    (
        "the Unicode form of an accent or a space",
        ".str.normalize('NFKC')",
        partial(unicodedata.normalize, "NFKC"),
    ),
    (
        "case or spaces",
        f".str.replace('{_INVISIBLE}', '', regex=True).str.strip()",
        lambda text: re.sub(_INVISIBLE, "", text).strip(),
    ),
    ("case or spaces", ".str.strip().str.lower()", lambda text: text.strip().lower()),
    ("case or spaces", ".str.split().str.join(' ')", lambda text: " ".join(text.split())),
    ("case or spaces", ".str.casefold()", str.casefold),
]
# Pairs that the alphabet puts the wrong way round: the one that a reader would count as 1 comes first.
_HIGHER_FIRST = (
    "high low, higher lower, large small, big small, long short, heavy light, above below, after before, "
    "post pre, agree disagree, accepted rejected, approved denied, approved rejected, case control, drug placebo, "
    "active inactive, active placebo, in out, good poor, correct wrong, correct incorrect, employed jobless"
)
_ODD_MINUS = re.compile(r"[\u2212\u2013]|^\(.*\)$|-$")


def is_number(value: Any) -> bool:
    """Say whether a value is a number, or text that spells one plainly."""
    if isinstance(value, str):
        return _PLAIN_NUMBER.fullmatch(value.strip()) is not None
    return isinstance(value, numbers.Real | decimal.Decimal | np.bool_)


def as_number(value: Any) -> int | float:
    """Return what `is_number` accepts as a number. A whole one stays exact, however long."""
    exact = decimal.Decimal(value.strip()) if isinstance(value, str) else value
    return int(exact) if abs(exact) < 1e40 and exact == int(exact) else float(exact)


def missing_markers(values: Sequence[Any]) -> list[Any]:
    """Return the labels that look like codes for a missing value."""
    texts = [value for value in values if isinstance(value, str) and not is_number(value)]
    marks = [
        text for text in texts if _NEVER_LABELS.fullmatch(text.strip()) or _MARKERS.fullmatch(text.strip())
    ]
    if len(marks) < len(texts):  # Among words, "NA" may be Namibia, and "none" a true answer.
        return [text for text in marks if _NEVER_LABELS.fullmatch(text.strip()) or not text.strip("-?*. ")]
    odd = [value for value in values if is_number(value) and not 0 <= float(value) < math.inf]
    is_code = len(odd) == 1 and float(odd[0]) in (-9, -99, -999, -9999, -99999, math.inf, -math.inf)
    return marks + odd * is_code


def misread(
    name: str, values: Sequence[Any], *, declared: bool = False, in_formula: bool = True
) -> str | None:
    """Explain why a column's distinct values should not be taken as categories, if they should not.

    `declared` says that the column has a categorical type, so that plain numbers are meant as labels.
    """
    texts = [str(value).strip() for value in values if isinstance(value, str) or not is_number(value)]
    markers = [text for text in texts if _NEVER_LABELS.fullmatch(text) or _MARKERS.fullmatch(text)]
    marked = set(markers)
    sample = [text for value in values[:_SAMPLE] if (text := str(value).strip()) not in marked]
    if declared and not any(isinstance(value, str) for value in values):
        return None
    if not texts or not sample:
        return None
    meant = f" If they are categories, write C({as_term(name)})." if in_formula else ""
    dates = [text for text in sample if _DATE.fullmatch(text)]
    if 2 * len(dates) > len(sample) and not declared:
        return (
            f"Column {name!r} holds dates as text ({listing(dates, 3)}). Parse them with pandas.to_datetime "
            f"and make a number of them, such as the year or the days since a start.{meant}"
        )
    with_units = len(sample) > _FEW_LEVELS
    numeric = sum(is_number(text) or _is_decorated(text, with_units) for text in sample)
    if numeric == len(sample) or (numeric >= 2 and 5 * numeric >= len(sample)):
        odd = [text for text in texts if not is_number(text)]
        if len(texts) < len(values) and declared:
            return (
                f"Column {name!r} is categorical, and mixes numbers with labels ({listing(odd or texts)}). "
                f"For a Stata file, read the numbers with convert_categoricals=False.{meant}"
            )
        if declared and (not odd or numeric < len(sample)):
            return None
        return f"Column {name!r} holds numbers as text{_cause_and_cure(name, odd, markers, texts)}{meant}"
    if never := [text for text in markers if _NEVER_LABELS.fullmatch(text)]:
        return (
            f"Column {name!r} holds {listing(never)}, which looks like a missing value. Read the file with "
            f"na_values={never[:5]!r}, or replace it by NaN.{meant}"
        )
    return None


def _is_decorated(text: str, with_units: bool = True) -> bool:
    if len(text) > _LONGEST_NUMBER:
        return False
    return bool(_DECORATED_NUMBER.fullmatch(text) or (with_units and _WITH_UNIT.fullmatch(text)))


def _cause_and_cure(name: str, odd: list[str], markers: list[str], texts: list[str]) -> str:
    convert = f"pandas.to_numeric(data[{name!r}]"
    if not odd:
        return f" ({listing(texts, 3)}). Convert them with {convert})."
    if all(is_number(unicodedata.normalize("NFKC", text)) for text in odd):
        return f" in wide digits ({listing(odd, 3)}). Convert them with {convert}.str.normalize('NFKC'))."
    cures = []
    if markers:
        cures.append(f"read the file with na_values={markers[:5]!r}")
    decorated = [text for text in odd if _is_decorated(text)]
    commas = [text for text in decorated if "," in text]
    if any(re.search(r",(\d{1,2}|\d{4,})(?![\d,])|^-?0,|\..*,", text) for text in commas):
        dots = ", thousands='.'" if any("." in text for text in commas) else ""
        cures.append(f"read the file with decimal=','{dots}")
    elif commas:
        cures.append("read the file with thousands=',' (or decimal=',' if that is the decimal mark)")
    if any(map(_ODD_MINUS.search, decorated)):  # Removing these marks would flip the numbers' signs.
        cures.append("rewrite negative numbers with a plain leading '-', using .str.replace")
    if any(re.search(r"[^\d,.eE+()\u2212\u2013-]|\+$", text) for text in decorated):
        cures.append("remove the symbols, units and separators with .str.replace")
    if not cures or len(markers) + len(decorated) < len(odd):
        cures.append(f"correct the entries, or make them missing with {convert}, errors='coerce')")
    words = [text for text in odd if not _is_decorated(text)]
    cure = ", and ".join(cures)
    return f", because of {listing(words + decorated)}. {cure[0].upper()}{cure[1:]}."


def lookalikes(levels: Sequence[Any]) -> list[Any]:
    """Return the first levels that differ only by case, spaces or the encoding of an accent."""
    if not any(isinstance(level, str) for level in levels):
        return []
    groups: dict[str, list[Any]] = {}
    for level in levels:
        groups.setdefault(fold(str(level)), []).append(level)
    return next((group for group in groups.values() if len(group) > 1), [])


def lookalike_fault(levels: Sequence[Any], column: str) -> str | None:
    """Say how some levels differ in a way that a reader would overlook, and how to merge them."""
    if not (similar := lookalikes(levels)):
        return None
    texts, causes = [str(level) for level in levels], []
    cure = "" if all(isinstance(level, str) for level in levels) else ".map(str, na_action='ignore')"
    if len(set(texts)) < len(levels):
        causes.append("type, as a number and as text")
    wanted = len(set(map(fold, texts)))
    for cause, code, step in _MERGES:
        merged = [step(text) for text in texts]
        is_needed = len(set(texts)) > wanted and merged != texts
        if is_needed and ("replace" not in code or any(re.search(_INVISIBLE, text) for text in texts)):
            causes += [cause] * (len(set(merged)) < len(set(texts)) and cause not in causes)
            texts, cure = merged, cure + code
    shown = listing(similar)
    if any(re.search(_INVISIBLE, str(level)) for level in similar):
        shown += ", one with an invisible Unicode character"
    if any("Unicode" in cause for cause in causes):
        shown = shown.encode("ascii", "backslashreplace").decode()
    return f"differ only by {' and by '.join(causes)}: {shown}. Merge them with {column}{cure}"


def fold(text: str) -> str:
    """Remove the differences that a reader would overlook."""
    words = " ".join(unicodedata.normalize("NFKC", text).casefold().split())
    return words if words.isprintable() else "".join(filter(str.isprintable, words)).strip()


def is_yes_then_no(levels: Sequence[Any]) -> bool:
    """Say whether two levels are a yes and a no, or a word and its negation, in that order."""
    first, second = (fold(str(level)) for level in levels)
    return _YES.get(first) == second or re.fullmatch(_NEGATION + re.escape(first), second) is not None


def is_high_then_low(levels: Sequence[Any]) -> bool:
    """Say whether two levels are a known pair of opposites, with the higher one first."""
    return " ".join(fold(str(level)) for level in levels) in _HIGHER_FIRST.split(", ")
