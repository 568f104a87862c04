"""The cells of a text column, and when two of them are the same level."""

import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

# These mean a gap, in any case, unless the model knows one as a level.
MISSING = ("", "na", "n/a", "#n/a", "nan", "null")
_NUMBER = re.compile(r"(?i)[-+]?((\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?|inf|infinity)")
# Among numbers, these mean a gap too: the first in the UCI archive, the second in SAS and Stata.
NO_NUMBER = "?", "."
# Up to this many different values are few. Words among numbers are codes if they are many, and this share of all.
FEW, _CODES = 20, 0.1
# So many different words among many different numbers may all mean a gap, which the user must confirm.
_GAP_WORDS = 3
# Numbers in up to this many units are no levels either, once they have this many different values.
_UNITS, _MEASURED = 3, 100
_WITH_UNIT = re.compile(r"[-+]?\d[\d.,]*\s?((?:[^\W\d_]|°)(?:[^\W\d_]|/){0,7})")
_NUMERAL = re.compile(r"(?i)[-+]?((0|[1-9]\d*)(\.\d*)?|\.\d+)(e[-+]?\d+)?")
# East Asian keyboards type ASCII's characters at the width of their own.
_NARROWED = {code + 0xFEE0: code for code in range(0x21, 0x7F)}
_WHOLE = re.compile(r"^(-?\d+)\.0*$")
_TRAILING_ZEROS = re.compile(r"^(-?\d+)(?:\.0*|(\.\d*[1-9])0+)$")


class Words(NamedTuple):
    distinct: list[str]
    codes: np.ndarray  # for each row: its place among those, or -1 for a gap

    def counted(self) -> Counter[str]:
        """The rows of each level. Gaps count as the empty word."""
        found: Counter[str] = Counter()
        counts = np.bincount(self.codes + 1, minlength=len(self.distinct) + 1).tolist()
        for word, count in zip(["", *self.distinct], counts, strict=True):
            found[level(word)] += count
        return +found


def tidy(word: str) -> str:
    return " ".join(unicodedata.normalize("NFC", word).replace("\ufeff", "").replace("\u200b", "").split())


def narrowed(word: str) -> str:
    return tidy(word).translate(_NARROWED)


def level(word: str) -> str:
    """A column of codes turns to floats once it has a gap, so 3.0 is 3. Other zeros count: 3.10 is not 3.1."""
    return _WHOLE.sub(r"\1", narrowed(word))


def loose_level(word: str) -> str:
    """What is left of a level once a spreadsheet has taken it for a number."""
    return _TRAILING_ZEROS.sub(r"\1\2", narrowed(word))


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


def number(word: str) -> float | None:
    """NaN for a gap, and None for what is no number. A leading zero marks a code."""
    word = narrowed(word)
    if word.lower() in MISSING or word in NO_NUMBER:
        return np.nan
    return float(word) if _NUMERAL.fullmatch(word) else None


def are_levels(numbers: int, words: int, share_of_words: float) -> bool:
    """Of a column with both, by the counts of different ones. Otherwise its words are mistakes, or mean a gap."""
    if share_of_words > 1 / 2:
        return numbers <= FEW or words > _GAP_WORDS
    return words > FEW and share_of_words > _CODES


def strays(counts: Mapping[str, int]) -> list[str]:
    """The few words that alone make text of a column of many different numbers, if there are such."""
    others = {word: count for word, count in counts.items() if not _NUMERAL.fullmatch(word)}
    numerals, share = len(counts) - len(others), sum(others.values()) / max(sum(counts.values()), 1)
    are_codes = numerals <= FEW or any(map(str.isdecimal, others)) or are_levels(numerals, len(others), share)
    return [] if are_codes else list(others)


def units(counts: Mapping[str, int]) -> list[str]:
    """Those of a column that is nearly all numbers with a unit, as 39.1 mm is. The commonest comes first."""
    found = Counter[str]()
    for word, count in counts.items():
        if match := _WITH_UNIT.fullmatch(word):
            found[match[1]] += count
    is_measured = len(found) == 1 or (len(found) <= _UNITS and len(counts) > _MEASURED)
    return (
        [unit for unit, _ in found.most_common()] if is_measured and found.total() > 0.9 * sum(counts.values()) else []
    )


def sentinels(missing: Iterable[str]) -> np.ndarray:
    """The numbers among the words for a gap, also as float32 would hold them."""
    numbers = [float(word.replace(",", ".")) for word in missing if _NUMBER.fullmatch(word.strip())]
    with np.errstate(over="ignore"):
        rounded = np.array(numbers, np.float32)
    return np.append(numbers, rounded[np.isfinite(rounded)])
