"""What a model is of, apart from its numbers: the part of the header that all versions share."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

from ..engine import settings
from ..engine.config import MEMORY_LIMIT, Config
from ..inputs.classes import MOST
from ..inputs.targets import LIBRARIES, Targets
from ..inputs.words import column_name
from ..terms.encoding import Encoding

Json: TypeAlias = Mapping[str, Any]
_WIDEST = 2**31  # columns are numbered in 32 bits
_MOST_TARGETS = 2**20  # more would not fit in any memory


@dataclass(frozen=True)
class Description:
    config: Config
    names: tuple[str, ...] | None
    several: bool  # whether users get a value for each head
    encoding: Encoding | None = None  # if the columns have names
    notes: Json = field(default_factory=dict)  # how the command line read its file
    targets: Targets = Targets()  # noqa: RUF009 (it is immutable)

    @property
    def width(self) -> int:
        """The model's columns, but for the spare ones."""
        return len(self.names) if self.names else self.config.dim

    @property
    def has_shapes(self) -> bool:
        """Whether it was planned with curves or pairs, though it may have found none."""
        return bool(self.encoding and self.encoding.sampled)

    @property
    def filled(self) -> dict[str, int]:
        counts = ((key, self.encoding.filled[key]) for key in self.encoding.terms) if self.encoding else ()
        return {key: count for key, count in sorted(counts, key=lambda pair: -pair[1]) if count}

    @property
    def head_column(self) -> tuple[str, Sequence[object]]:
        """For a table with a row for each of several heads."""
        if self.config.has_many_targets:
            return "target", self.head_names("")
        return ("quantile", self.config.quantiles) if self.config.quantiles else ("class", self.config.classes or ())

    def head_names(self, alone: str) -> list[str]:
        if self.config.has_many_targets:
            return list(self.targets.names or (f"y{column}" for column in range(self.targets.size)))
        if self.config.quantiles:
            return [f"q{level:g}" for level in self.config.quantiles]
        return [str(label) for label in self.config.classes or ()] if self.config.loss.is_joint else [alone]

    def name_of(self, column: int) -> str:
        return self.names[column] if self.names else f"x{column}"


def to_header(description: Description) -> Json:
    config = description.config
    return {
        "dim": config.dim,
        "loss": config.loss.name,
        "quantiles": config.quantiles,
        "power": config.loss.power,
        "targets": description.targets._asdict(),
        "several": description.several,
        "refit": not config.uses_grid,
        "max_features": config.constraints.max_features,
        "half_life": config.half_life,
        "sparse": config.sparse,
        "memory_limit": config.memory_limit if math.isfinite(config.memory_limit) else None,
        "halvings": config.halvings,
        "coverage": config.coverage,
        "delay": config.delay,
        "plain_errors": config.has_plain_errors,
        "keep": config.constraints.keep,
        "nonnegative": config.constraints.nonnegative,
        "intercept": config.constraints.intercept,
        "offset": config.offset,
        "classes": config.classes,
        "feature_names": description.names,
        "encoding": description.encoding and description.encoding.saved(),
        "notes": description.notes,
    }


def from_header(header: Json) -> Description:
    dim, names = header["dim"], header["feature_names"]
    if not isinstance(dim, int) or not 0 < dim < _WIDEST or not isinstance(header["notes"], dict):
        raise ValueError("its header is malformed")
    if not isinstance(halvings := header["halvings"], int) or halvings < 0:
        raise ValueError("its sample size is malformed")
    if not (limit := header.get("memory_limit", MEMORY_LIMIT) or math.inf) > 0:
        raise ValueError("its memory_limit is malformed")
    if isinstance(names, list):  # a name of several levels may have been saved as a list
        names = [column_name(name) if isinstance(name, list) else name for name in names]
    if names is not None and (not 0 < len(names) <= dim or not all(isinstance(name, str) for name in names)):
        raise ValueError("its feature names do not match its columns")
    options = (header[key] for key in ("loss", "quantiles", "refit", "max_features", "half_life"))
    classes = header["classes"] and tuple(header["classes"])
    if classes is not None and not (2 <= len(set(classes)) == len(classes) <= MOST):
        raise ValueError("its classes are malformed")
    config = settings.configure(dim, header["sparse"], *(*options, classes, header.get("power")))
    config = replace(config, halvings=halvings, memory_limit=float(limit))
    targets = Targets(**header.get("targets", {}))
    targets = targets._replace(names=targets.names and tuple(map(str, targets.names)))
    if targets.size > _MOST_TARGETS or (
        targets.names and (len(targets.names) != targets.size or targets.library not in LIBRARIES)
    ):
        raise ValueError("its targets are malformed")
    config = settings.with_targets(config, targets.size)
    config = settings.with_offset(config, bool(header["offset"]))
    config = settings.with_delay(settings.with_coverage(config, header["coverage"]), header.get("delay", 0))
    config = replace(config, has_plain_errors=bool(header.get("plain_errors", True)))
    config = settings.constrained(config, header["keep"], header["nonnegative"], header["intercept"])
    if encoding := header["encoding"]:
        from ..terms import saved  # Arrow, which a model of arrays does without

        config = config.barring((encoding := saved.restored(encoding, names, dim)).barred)
    return Description(config, names and tuple(names), bool(header["several"]), encoding, header["notes"], targets)
