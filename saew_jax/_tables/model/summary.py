"""A fitted model as a table: for a terminal, a notebook, or a frame."""

import html
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from saew_jax import _text as text

from ..engine.result import Fitted
from ..storage.description import Description

if TYPE_CHECKING:
    import pandas
    import polars

_SHOWN = 60  # rows of a summary, as for a frame
_SHOWN_TARGETS = 6  # side by side


class Summary(dict[str, list[Any]]):
    """Columns by name, which is what the constructors of frames take."""

    references: Sequence[str] = ()  # in `Model.inference`: the level of each factor that its others are measured from

    def to_pandas(self) -> "pandas.DataFrame":
        import pandas

        return pandas.DataFrame(self)

    def to_polars(self) -> "polars.DataFrame":
        import polars

        return polars.DataFrame(self)

    def __repr__(self) -> str:
        rows = list(zip(*self.values(), strict=True))
        return "\n".join(
            [text.table(list(self), ((row[0], row[1:]) for row in rows[:_SHOWN])), *self._notes(len(rows))]
        )

    def _repr_html_(self) -> str:
        rows = list(zip(*self.values(), strict=True))
        return _html(list(self), rows[:_SHOWN], [], self._notes(len(rows)))

    def _notes(self, rows: int) -> list[str]:
        return [*_more(rows, _SHOWN), *contrasts(self.references)]


def contrasts(references: Sequence[str]) -> list[str]:
    return [text.printable(f"Levels are measured from {text.listed(references)}.")] * bool(references)


def tabulated(description: Description, fitted: Fitted) -> Summary:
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


def summary(description: Description, fitted: Fitted, most: int | None) -> str:
    """With the `most` strongest features, or all of them."""
    table = text.table(_header(description), _rows(description, fitted, most))
    return "\n".join([_title(description, fitted), table, *_notes(description, fitted, most)])


def as_html(description: Description, fitted: Fitted, most: int) -> str:
    rows = [(name, *values) for name, values in _rows(description, fitted, most)]
    return _html(_header(description), rows, [_title(description, fitted)], _notes(description, fitted, most))


def _heads(description: Description) -> slice:
    return slice(_SHOWN_TARGETS if description.config.has_many_targets else None)


def _header(description: Description) -> list[str]:
    return ["feature", *description.head_names("coefficient")[_heads(description)]]


def _title(description: Description, fitted: Fitted) -> str:
    used = f"{len(fitted.columns):,} of {description.width:,} features"
    targets = f"{description.targets.size:,} targets, " * description.config.has_many_targets
    return f"Model: {description.config.loss.name} loss, {targets}{fitted.rows:,} rows, {used}"


def _rows(description: Description, fitted: Fitted, most: int | None) -> list[tuple[str, np.ndarray]]:
    coef, intercepts = fitted.coef[_heads(description)], fitted.intercepts[_heads(description)]
    places = fitted.ranked[coef[:, fitted.ranked].any(0)][:most]
    shown = [(description.name_of(fitted.columns[place]), coef[:, place]) for place in places]
    return [*shown, *[("(intercept)", intercepts)] * description.config.constraints.intercept]


def _notes(description: Description, fitted: Fitted, most: int | None) -> list[str]:
    config, lines = description.config, _more(int(fitted.coef[_heads(description)].any(0).sum()), most)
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
