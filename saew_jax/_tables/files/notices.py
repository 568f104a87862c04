"""What the command says on standard error, in its own words."""

import contextlib
import re
import warnings
from collections.abc import Iterator
from contextvars import ContextVar

from saew_jax import _text as text

_QUOTED = r"""((?<!\w)(?:'[^']*'|"[^"]*"))"""
# The library names the arguments of `fit`.
_FLAGS = {
    r"past the memory_limit of (\S+ GiB)\..*": r"past the limit of \1. Lower --max-levels, or --ignore some columns.",
    r" \((or )?name (them all|all the labels) in fit's `classes`[^)]*\)": "",
    r"\bsample_weight\b": "--weight",
    r"\b(as|or) counts\b": r"\1 --counts",
    r"(?<![\w/-])max_features([= ])": "--max-features ",
    r"(?<![\w/-])half_life([= ])": "--half-life ",
    r"^(quantile|keep|power)(?:=| (?=must|has))": r"--\1 ",
    r"^(curve|pair)s has\b": r"--\1 has",
    r"^curves and pairs (cannot go with) .*?:": r"--curves and --pairs \1 --no-intercept:",
    r"^pairs (cannot go with) nonnegative": r"--pairs \1 --nonnegative",
    r"^max_lag\b": "--max-lag",
    r"^cluster has\b": "--cluster has",
    r"\bloss=": "--loss ",
    r",? or None,": ",",
    r"^X (column|is)\b": r"The file's \1",
    r"\by must\b": "the target must",
    r"X, y and": "the columns, the target and",
    r"make the column categorical, with all its levels, from the first rows on": "see --max-levels",
}

_said: set[str] = set()  # in this run
_collector: ContextVar[list[str] | None] = ContextVar("collector", default=None)


def tell(message: str) -> None:
    """Once, though there are several passes or parts."""
    if (collector := _collector.get()) is not None:
        collector.append(message)
    elif message not in _said:
        _said.add(message)
        text.notice(message)


@contextlib.contextmanager
def collected() -> Iterator[list[str]]:
    """For a worker, whose output nobody sees."""
    messages: list[str] = []
    token = _collector.set(messages)
    try:
        yield messages
    finally:
        _collector.reset(token)


@contextlib.contextmanager
def of_a_run() -> Iterator[None]:
    """The library's warnings are among them."""
    _said.clear()
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: tell(f"warning: {in_flags(str(message))}")
        yield


def in_flags(message: str) -> str:
    """What is in quotes came from the user, and stays."""
    parts = re.split(_QUOTED, message)
    for pattern, flag in _FLAGS.items():
        parts[::2] = [re.sub(pattern, flag, part) for part in parts[::2]]
    return "".join(parts)
