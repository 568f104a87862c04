"""The losses of `fit` and `glm`. Each is one class, with all that they, the file and the command need of it."""

from .base import Loss
from .logistic import Logistic
from .multinomial import Multinomial
from .poisson import Poisson
from .quantile import Quantile
from .square import Square

LOSSES: dict[str, type[Loss]] = {loss.name: loss for loss in (Square, Quantile, Logistic, Multinomial, Poisson)}
DEFAULT, DEFAULT_WITH_LEVELS, FOR_MANY_CLASSES = Square.name, Quantile.name, Multinomial.name


def named(name: object) -> type[Loss]:
    if not isinstance(name, str) or name not in LOSSES:
        raise ValueError(f"loss must be one of {', '.join(map(repr, LOSSES))}, got {name!r}.")
    return LOSSES[name]
