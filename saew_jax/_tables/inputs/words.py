"""Words: for a gap, as levels, and as the names of columns."""

import itertools
import re
import unicodedata
from collections.abc import Iterable, Sequence

import numpy as np

# These mean a gap, in any case, unless the model knows one as a level.
MISSING = ("", "na", "n/a", "#n/a", "nan", "null")
# Among numbers and dates, these do too: the first in the UCI archive, the second in SAS and Stata, the third in pandas.
NO_NUMBER = "?", ".", "nat"
_NUMBER = re.compile(r"(?i)[-+]?((\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?|inf|infinity)")
# East Asian keyboards type ASCII's characters at the width of their own.
_NARROWED = {code + 0xFEE0: code for code in range(0x21, 0x7F)}
_WHOLE = re.compile(r"^(-?\d+)\.0*$")
_TRAILING_ZEROS = re.compile(r"^(-?\d+)(?:\.0*|(\.\d*[1-9])0+)$")


def tidy(word: str) -> str:
    return " ".join(unicodedata.normalize("NFC", word).replace("\ufeff", "").replace("\u200b", "").split())


def narrowed(word: str) -> str:
    return tidy(word).translate(_NARROWED)


def level(word: str) -> str:
    """A column of codes turns to floats once it has a gap, so 3.0 is 3. Other zeros count: 3.10 is not 3.1."""
    return _WHOLE.sub(r"\1", narrowed(word))


def loose_level(word: str) -> str:
    """What is left of a level once a spreadsheet has taken it for a number, or for true or false."""
    word = _TRAILING_ZEROS.sub(r"\1\2", narrowed(word))
    return word.lower() if word.lower() in ("true", "false") else word


def column_name(label: object) -> str:
    """A name of several levels is spelled as Arrow and Parquet spell it."""
    return str(tuple(map(str, label)) if isinstance(label, tuple | list) else label)


def distinct_names(names: Sequence[str]) -> list[str]:
    """A repeat of a name gets a number, as in pandas' `read_csv`: a, a.1, a.2. Columns without one stay so."""
    taken, seen, found = set(names), set[str](), []
    for name in names:
        if name in seen and name:
            name = next(new for k in itertools.count(1) if (new := f"{name}.{k}") not in taken)
        taken.add(name)
        seen.add(name)
        found.append(name)
    return found


def without_sentinels(values: np.ndarray, missing: Iterable[str]) -> np.ndarray:
    """With NaN for the numbers among the words for a gap, also as float32 would hold them."""
    if not (numbers := [float(word.replace(",", ".")) for word in missing if _NUMBER.fullmatch(word.strip())]):
        return values
    with np.errstate(over="ignore"):
        rounded = np.array(numbers, np.float32)
    return np.where(np.isin(values, np.append(numbers, rounded[np.isfinite(rounded)])), np.nan, values)
