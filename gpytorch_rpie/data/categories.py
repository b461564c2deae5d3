"""The categories of a training column, and finding them again in a later column."""

import math
import re
import unicodedata
from collections.abc import Callable

import numpy as np

from ..errors import warn
from .dates import looks_like_time, read_time
from .series import LONG, Series

# A number as a spreadsheet may write it: with a decimal comma, separators, a currency or a percent sign.
_NUMBER = re.compile(r"\s*[-+−]?[$€£]?\s*(\d[\d\s'.,]*|[.,]\d+)([eE][-+]?\d+)?\s*[%€]?\s*")
# What a number in a ledger may have besides. So may a label, such as "(1)" or "2-".
_LEDGER_MARKS = re.compile(r"[()’]|-\s*$")
_DATE_IN_DIGITS = re.compile(r"\s*\d{1,4}([-/.])\d{1,2}\1\d{1,4}")
# Text that hardly ever repeats is an identifier or a misread number, unless the rows are too few to tell.
_MOSTLY_DISTINCT, _FEW_ROWS = 0.9, 10


def list_categories(series: Series, declared: bool) -> list[str]:
    """The sorted categories.

    Unless they were `declared`, text that was surely meant otherwise is an error, and doubtful text warns.
    """
    texts = series.texts
    distinct: list[str] = np.unique(texts).tolist()
    if declared:
        return distinct

    def mostly(test: Callable[[str], object]) -> bool:
        return 2 * sum(bool(test(text)) for text in texts) > len(texts)

    if re.search(r";|\\t", series.subject) and all(re.search(r"[;\t]", text) for text in distinct):
        raise ValueError(f"{series.subject} holds several columns in one. Read the file with sep=.")
    if mostly(_DATE_IN_DIGITS.match):
        raise ValueError(_about_dates(series))
    if mostly(_NUMBER.fullmatch):
        raise ValueError(_about_numbers(series))
    spellings: dict[str, str] = {}
    for text in distinct:
        if spellings.setdefault(folded(text), text) != text:
            raise _spelling_error(series, text, spellings[folded(text)], "in case or spaces")
    if mostly(looks_like_time):
        warn(f"{_about_dates(series)} As it is, each value is a category.")
    elif mostly(lambda text: _NUMBER.fullmatch(_LEDGER_MARKS.sub("", text))):
        warn(f"{_about_numbers(series)} As it is, each value is a category.")
    elif len(distinct) > max(_MOSTLY_DISTINCT * len(texts), _FEW_ROWS):
        warn(
            f"{series.subject} is text with {len(distinct)} values in {len(texts)} rows, such as "
            f"{distinct[0]!r}, so as categories they teach nothing. Drop it, convert it to numbers, or name "
            "it in categorical=."
        )
    return distinct


def category_codes(series: Series, known: list[str]) -> np.ndarray:
    """The place (m,) of each value among the `known` categories. An unseen one gets the next place."""
    codes = {text: code for code, text in enumerate(known)}
    numbers = np.array([_number(text) for text in known], dtype=object)
    if len(series.values) and not series.is_text and np.isnan(numbers.astype(float)).all():
        raise ValueError(
            f"{series.subject} holds numbers, but it held text in training, such as {known[0]!r}. "
            "Pass the text itself."
        )
    distinct, first, places = np.unique(series.texts, return_index=True, return_inverse=True)

    def code(text: str, row: int) -> int:
        if not series.is_text:
            return _code_of_number(series, series.values[row], known, numbers)
        if text in codes:
            return codes[text]
        if series.times is not None:
            return _code_of_time(series.times.seconds[row], series.times.fraction[row], known)
        _require_distinct(series, text, known, numbers)
        return len(known)

    return np.array([code(*pair) for pair in zip(distinct.tolist(), first, strict=True)], dtype=float)[places]


def were_numbers(known: list[str]) -> bool:
    """Whether the `known` categories are numbers that could not be their own codes: fractions, or long."""
    numbers = np.array([_number(text) for text in known], dtype=float)
    return bool(np.isfinite(numbers).all() and ((numbers % 1 != 0) | (abs(numbers) >= LONG)).any())


def oddest(texts: np.ndarray) -> str:
    """A value that shows why the column was not read as numbers."""
    return next((text for text in texts.tolist() if not re.fullmatch(r"-?\d*\.?\d+", text)), str(texts[0]))


def folded(text: str) -> str:
    """`text` without case or spaces, and in one Unicode form."""
    return "".join(unicodedata.normalize("NFC", text).split()).casefold()


def _about_dates(series: Series) -> str:
    odd = next(text for text in series.texts.tolist() if read_time(text) is None)
    return (
        f"{series.subject} holds dates or times as text, and {odd!r} is not in ISO 8601 form, such as "
        "2024-03-04. Convert it, as with pandas.to_datetime(column, format=...), or name it in categorical=."
    )


def _about_numbers(series: Series) -> str:
    return (
        f"{series.subject} holds numbers that were read as text, such as {oddest(series.texts)!r}. Read the "
        "file with decimal=, thousands= or na_values=, or name the column in categorical=."
    )


def _code_of_number(series: Series, value: float, known: list[str], numbers: np.ndarray) -> int:
    """A file gives "01" back as 1, and float32 gives 0.1 back as 0.100000001."""
    (equal,) = np.nonzero((numbers if series.is_long else numbers.astype(float)) == value)
    if not len(equal) and value % 1:
        (equal,) = np.nonzero(numbers.astype(np.float32) == np.float32(value))
    if len(equal) > 1:
        raise ValueError(
            f"{series.subject} holds the number {value:g}, which could be any of the categories "
            f"{[known[code] for code in equal]}. Read the column as text, as with dtype=str."
        )
    return int(equal[0]) if len(equal) else len(known)


def _code_of_time(seconds: int, fraction: float, known: list[str]) -> int:
    for code, time in enumerate(map(read_time, known)):
        if time is not None and time.seconds == seconds and round(time.fraction - fraction, 9) == 0:
            return code
    return len(known)


def _require_distinct(series: Series, text: str, known: list[str], numbers: np.ndarray) -> None:
    """Raise if the unseen `text` may be a known category in another spelling."""
    spelling, value = folded(text), _number(text)
    for category, number in zip(known, numbers, strict=True):
        if folded(category) == spelling:
            raise _spelling_error(series, text, category, "in case or spaces")
        if number == value:
            raise _spelling_error(series, text, category, "in how the number is written")


def _number(text: str) -> float:
    try:
        return int(text) if re.fullmatch(r"[-+]?\d{1,300}", text) else float(text)
    except ValueError:
        return math.nan


def _spelling_error(series: Series, text: str, known: str, how: str) -> ValueError:
    return ValueError(
        f"{series.subject} holds {text!r}, which differs from the category {known!r} only {how}. "
        "Spell them alike, or give them distinct names."
    )
