"""A fitted model as a table: for a terminal, a notebook, or a frame."""

import html
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from saew_jax import _text as text

from ..engine.result import Fitted
from ..learning import parts
from ..storage.description import Description

if TYPE_CHECKING:
    import pandas
    import polars

_SHOWN = 60  # rows of a summary, as for a frame
_SHOWN_TARGETS = 6  # side by side


class Summary(dict[str, Any]):
    """Columns by name, which is what the constructors of frames take."""

    references: Sequence[str] = ()  # in `Model.inference`: the level of each factor that its others are measured from

    def to_pandas(self) -> "pandas.DataFrame":
        import pandas

        return pandas.DataFrame(self._flat())

    def to_polars(self) -> "polars.DataFrame":
        import polars

        return polars.DataFrame(self._flat())

    def _flat(self) -> dict[str, Any]:
        """An entry with a column for each head is split, as name[0], name[1] and so on."""
        flat = {}
        for name, values in self.items():
            is_split = getattr(values, "ndim", 1) > 1
            flat.update({f"{name}[{k}]": own for k, own in enumerate(values.T)} if is_split else {name: values})
        return flat

    def _shown(self) -> tuple[list[str], list[tuple[Any, ...]], list[str]]:
        """The header, the first rows, and the notes."""
        flat = self._flat()
        notes = [*_more(len(next(iter(flat.values()), ())), _SHOWN), *contrasts(self.references)]
        return list(flat), list(zip(*(values[:_SHOWN] for values in flat.values()), strict=True)), notes

    def __repr__(self) -> str:
        header, rows, notes = self._shown()
        return "\n".join([text.table(header, ((row[0], row[1:]) for row in rows)), *notes])

    def _repr_html_(self) -> str:
        header, rows, notes = self._shown()
        return _html(header, rows, [], notes)


def contrasts(references: Sequence[str]) -> list[str]:
    return [text.printable(f"Levels are measured from {text.listed(references)}.")] * bool(references)


def tabulated(description: Description, fitted: Fitted) -> Summary:
    if description.has_shapes:
        return _of_parts(description, fitted)
    heads = np.arange(len(fitted.coef))
    places, heads = fitted.ranked.repeat(len(heads)), np.tile(heads, len(fitted.columns))
    used = fitted.coef[heads, places] != 0
    places, heads = places[used], heads[used]
    found = Summary(feature=[description.name_of(column) for column in fitted.columns[places].tolist()])
    if description.several:
        name, values = description.head_column
        found[name] = [values[head] for head in heads]
    slopes = fitted.coef[heads, places]
    found.update(coefficient=slopes.tolist(), effect=(slopes * fitted.sd[places]).tolist())
    return found


def _of_parts(description: Description, fitted: Fitted) -> Summary:
    lines = [
        (each, head) for each in parts.ranked(description, fitted) for head in np.flatnonzero(each.effects).tolist()
    ]
    found = Summary(feature=[each.part.name for each, _ in lines])
    if description.several:
        name, values = description.head_column
        found[name] = [values[head] for _, head in lines]
    found["kind"] = [each.part.kind for each, _ in lines]
    found["coefficient"] = [None if each.slopes is None else float(each.slopes[head]) for each, head in lines]
    found["effect"] = [float(each.effects[head]) for each, head in lines]
    return found


def summary(description: Description, fitted: Fitted, most: int | None) -> str:
    """With the `most` strongest features, or all of them."""
    header, rows, count = features(description, fitted, most)
    return "\n".join([_title(description, fitted), text.table(header, rows), *_notes(description, fitted, count, most)])


def as_html(description: Description, fitted: Fitted, most: int) -> str:
    header, rows, count = features(description, fitted, most)
    cells = [(name, *values) for name, values in rows]
    return _html(header, cells, [_title(description, fitted)], _notes(description, fitted, count, most))


def _heads(description: Description) -> slice:
    return slice(_SHOWN_TARGETS if description.config.has_many_targets else None)


def usage(description: Description, fitted: Fitted, width: int) -> str:
    if not description.has_shapes:
        return f"{len(fitted.columns):,} of {width:,} features"
    kinds = Counter(part.kind for part in parts.of(description, fitted))
    counts = {"column": kinds.total() - kinds["pair"], "curve": kinds["curve"], "pair": kinds["pair"]}
    return "{} with {}, {}".format(*(f"{count:,} {name}{'s' * (count != 1)}" for name, count in counts.items()))


def _title(description: Description, fitted: Fitted) -> str:
    used = usage(description, fitted, description.width)
    targets = f"{description.targets.size:,} targets, " * description.config.has_many_targets
    return f"Model: {description.config.loss.name} loss, {targets}{fitted.rows:,} rows, {used}"


def features(
    description: Description, fitted: Fitted, most: int | None
) -> tuple[list[str], list[tuple[str, list[object]]], int]:
    """A header, the rows of the `most` strongest, and how many there are in all."""
    heads = _heads(description)
    if description.has_shapes:
        shown = [each for each in parts.ranked(description, fitted) if each.effects[heads].any()]
        header = ["feature", "kind", *(f"effect, {name}" for name in description.head_names("")[heads])]
        rows: list[tuple[str, list[object]]] = [
            (each.part.name, [each.part.kind, *each.effects[heads]]) for each in shown
        ]
        if len(fitted.coef) == 1:
            header[2:] = ["effect", "coefficient"]
            for (_, cells), each in zip(rows, shown, strict=True):
                cells.append(None if each.slopes is None else each.slopes[0])
        return header, rows[:most], len(rows)
    places = fitted.ranked[fitted.coef[heads, fitted.ranked].any(0)]
    rows = [(description.name_of(fitted.columns[place]), list(fitted.coef[heads, place])) for place in places[:most]]
    rows += [("(intercept)", list(fitted.intercepts[heads]))] * description.config.constraints.intercept
    return ["feature", *description.head_names("coefficient")[heads]], rows, len(places)


def _notes(description: Description, fitted: Fitted, count: int, most: int | None) -> list[str]:
    config, lines = description.config, _more(count, most)
    if (hidden := description.targets.size - _SHOWN_TARGETS) > 0:
        lines.append(f"summary() also has the other {hidden:,} targets.")
    ours, naive = np.mean(fitted.progressive_loss), np.mean(fitted.baseline_loss)
    of_what = ", for a class against the rest" if config.loss.is_joint else ""
    lines.append(f"Progressive loss{of_what}: {ours:.6g} (baseline {naive:.6g})")
    if config.classes:
        lines.append(text.printable(config.loss.meaning.format(*config.classes)))
    if filled := description.filled:
        named = ", ".join(f"{text.printable(name, 32)} {count:,}" for name, count in list(filled.items())[:5])
        lines.append(f"Missing values filled: {sum(filled.values()):,} ({named}{', ...' * (len(filled) > 5)})")
    return lines


def _more(count: int, most: int | None) -> list[str]:
    return [f"  ... and {count - most:,} more"] if most is not None and count > most else []


def _html(header: Sequence[str], rows: Iterable[Sequence[object]], above: list[str], below: list[str]) -> str:
    def line(tag: str, cells: Sequence[object]) -> str:
        first, *others = (html.escape(text.cell(each)) for each in cells)
        return (
            f'<tr><{tag} style="text-align: left">{first}</{tag}>{"".join(f"<{tag}>{c}</{tag}>" for c in others)}</tr>'
        )

    table = (
        f"<table><thead>{line('th', header)}</thead><tbody>{''.join(line('td', row) for row in rows)}</tbody></table>"
    )
    before, after = ("".join(f"<div>{html.escape(each)}</div>" for each in lines) for lines in (above, below))
    # These classes stop a notebook from reading dollar signs as maths.
    return f'<div class="tex2jax_ignore mathjax_ignore">{before}{table}{after}</div>'
