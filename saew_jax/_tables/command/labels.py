"""The classes of a target."""

from collections.abc import Iterable, Sequence
from decimal import Decimal, InvalidOperation

from saew_jax import _losses as losses

from ..files import sources
from ..inputs.classes import MOST, Label
from ..inputs.words import tidy

_POSITIVE = {"1", "yes", "y", "true", "t"}
_NEGATIVE = {"0", "-1", "no", "n", "false", "f"}
# A number with a larger exponent is not spelled out.
_MOST_DIGITS = 40


def label(word: str) -> str:
    """The same for 1 and 1.0, and for Yes and yes."""
    try:
        number = Decimal(word)
    except InvalidOperation:
        return sources.folded(word)
    if not number.is_finite() or abs(number.adjusted()) > _MOST_DIGITS:
        return sources.folded(word)
    spelled = f"{number:f}" if number else "0"
    return spelled.rstrip("0").rstrip(".") if "." in spelled else spelled


def spellings(words: Iterable[str]) -> dict[str, str]:
    """The first of each label."""
    return {label(word): tidy(word) for word in reversed(list(words))}


def of(words: Sequence[str], positive: str | None, is_joint: bool) -> list[Label | None]:
    """The classes, as the recipe has them."""
    seen = set(map(label, words))
    return (
        _two(seen, positive) if positive is not None or (len(seen) <= 2 and not is_joint) else _many(spellings(words))
    )


def could_be_two(seen: set[str]) -> bool:
    return len(seen) == 2 or (len(seen) == 1 and seen <= _POSITIVE | _NEGATIVE)


def for_model(classes: Sequence[Label | None] | None, loss: str) -> list[Label] | None:
    """Two are learned as 0 and 1."""
    is_joint = classes and (len(classes) > 2 or losses.named(loss).is_joint)
    return [each for each in classes if each is not None] if classes and is_joint else None


def _many(spellings: dict[str, str]) -> list[Label | None]:
    """Whole numbers if all are, or else each as it was first spelled."""
    if not 2 <= len(spellings) <= MOST:
        raise ValueError(
            f"The target must have 2 to {MOST} classes, but has {'more' if len(spellings) > MOST else len(spellings)}."
        )
    if all(each.removeprefix("-").isdecimal() for each in spellings):
        return [*sorted(map(int, spellings))]
    return [*sorted(spellings.values())]


def _two(seen: set[str], positive: str | None) -> list[Label | None]:
    """The negative and the positive class, as far as the first rows and --positive tell."""
    if positive is not None:
        if len(seen - {label(positive)}) > 1:
            reason = (
                f"needs two classes, but the target has {len(seen)}"
                if len(seen) > 2
                else f"is not one of {sorted(seen)}"
            )
            raise ValueError(f"--positive {positive!r} {reason}.")
        return [None, label(positive)]
    if len(seen) == 2:
        negative, positive = sorted(seen, key=lambda w: (w in _POSITIVE and "2" not in seen, w not in _NEGATIVE, w))
        return [negative, positive]
    if seen and seen <= _POSITIVE | _NEGATIVE:
        return [None, *seen] if seen <= _POSITIVE else [*seen, None]
    raise ValueError(
        f"The first rows show only the classes {sorted(seen)}. Name the one to predict with --positive, or pass "
        "--loss multinomial."
    )


def numbers(words: Sequence[str], known: list[Label | None]) -> list[int]:
    """Each one's place in `known`, where it takes a free one if need be; or else -1."""
    places = {label(str(each)): place for place, each in enumerate(known) if each is not None}
    for word in map(label, words):
        if word not in places and None in known:
            places[word] = known.index(None)
            known[places[word]] = word
    return [places.get(label(word), -1) for word in words]


def beyond(known: list[Label | None]) -> str:
    if len(known) == MOST:
        return f"a class beyond the limit of {MOST}"
    if len(known) > 2:
        return "a class that the model does not have. In `saew fit`, --loss multinomial looks at all rows first"
    return f"a third class, beside {known[0]!r} and {known[1]!r}. For more than two, pass --loss multinomial"
