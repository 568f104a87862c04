"""The two classes of a logistic target."""

from . import sources

_POSITIVE = {"1", "yes", "y", "true", "t"}
_NEGATIVE = {"0", "-1", "no", "n", "false", "f"}


def label(word: str) -> str:
    try:
        return f"{float(word):g}"
    except ValueError:
        return sources.folded(word)


def classes(seen: set[str], positive: str | None) -> list[str | None]:
    """The negative and the positive class, as far as the first rows and --positive tell."""
    if len(seen) > 2:
        listed = ", ".join(map(repr, sorted(seen)[:3]))
        raise ValueError(f"The logistic loss needs two classes, but the target has {len(seen)}, such as {listed}.")
    if positive is not None:
        if len(seen - {label(positive)}) > 1:
            raise ValueError(f"--positive {positive!r} is not one of the classes {sorted(seen)}.")
        return [None, label(positive)]
    if len(seen) == 2:
        negative, positive = sorted(seen, key=lambda w: (w in _POSITIVE and "2" not in seen, w not in _NEGATIVE, w))
        return [negative, positive]
    if seen and seen <= _POSITIVE | _NEGATIVE:
        return [None, *seen] if seen <= _POSITIVE else [*seen, None]
    raise ValueError(f"The first rows show only the classes {sorted(seen)}. Name the one to predict with --positive.")


def class_of(name: str, known: list[str | None]) -> float:
    """0 or 1, taking a free place in `known` if need be; -1 for a third class."""
    if name not in known and None in known:
        known[known.index(None)] = name
    return known.index(name) if name in known else -1
