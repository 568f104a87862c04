"""What the rest of the engine asks of the solver. Each function takes a summary, and a solution for each head."""

import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np
from scipy import sparse

from saew_jax._arrays import Host
from saew_jax._bayes.effects import Effects
from saew_jax._losses.base import Group

from .. import summary as summaries
from ..config import Config
from ..linear import Linear, Solution
from ..summary import Summary
from . import inference, loo, multitarget, newton, selection
from .design import Design, support
from .inference import Inferred, Layout
from .objective import Objective

# A screened solve sees the columns with the largest effects in the old solution, with the largest gradients there,
# and with the largest gradients at the best constant: this many of each.
_SCREENED = 2048
Result = TypeVar("Result")


def _for_each_head(
    work: Callable[[list[int], Config, Summary], Iterable[Result]],
    config: Config,
    summary: Summary,
    old: Iterable[Result],
) -> tuple[Result, ...]:
    """The `work` on each group of heads that share their rows. A head that has none as yet keeps its `old` result."""
    found = dict(enumerate(old))
    for heads, own, part in summaries.apart(config, summary):
        found.update(zip(heads, work(heads, own, part), strict=True))
    return tuple(found.values())


def solve(config: Config, summary: Summary, old: Sequence[Solution], thorough: bool) -> tuple[Solution, ...]:
    """A solution that only serves until the next one need not be `thorough`: it revises the old subset.

    On a sparse table it always is, on a few thousand of the columns.
    """

    def solved(heads: list[int], config: Config, summary: Summary) -> tuple[Solution, ...]:
        own = [old[k] for k in heads]
        return _screened(config, summary, own) if config.sparse else _solve(config, summary, own, thorough)

    return _for_each_head(solved, config, summary, old)


def _solve(
    config: Config, summary: Summary, old: Sequence[Solution], thorough: bool, candidates: int = 0
) -> tuple[Solution, ...]:
    design, found = Design(config, summary, candidates), list[Solution]()
    settled: Sequence[Solution | None] = [None] * len(old)
    if multitarget.applies(config):
        shared = Objective.of(config, summary, design, Group(config.loss, slice(None)))
        settled = multitarget.solve(shared, min(config.most_columns, config.constraints.cap), thorough)
    for group in config.groups:
        if own := settled[group.heads][0]:
            found.append(own)
        else:
            objective, theta = _objective(config, summary, old, design, group)
            found += _solved(config, objective, theta, thorough)
    strengths = np.linalg.norm([each.model.coef * design.scale for each in found], axis=0)
    if (
        len(config.groups) < len(found) and np.count_nonzero(strengths) > config.constraints.cap
    ):  # the classes share the cap
        design.usable[1:] &= config.constraints.strongest(strengths)
        return tuple(_solved(config, objective, theta, thorough))
    return tuple(found)


def _solved(config: Config, objective: Objective, old: Host, thorough: bool) -> list[Solution]:
    largest = min(config.most_columns, config.constraints.cap)
    is_flat = not np.ptp(objective.y, axis=1).any() and (config.constraints.intercept or not objective.unit)
    if is_flat and not objective.quadratic.unsampled_weight:  # with one class so far, the loss has no minimum
        return [Solution(model, objective.smoothing) for model in objective.models(objective.constant())]
    solve = selection.solve if thorough else functools.partial(selection.revise, old=old)
    return _bounded(functools.partial(solve, largest=largest), objective)


def _screened(config: Config, summary: Summary, old: Sequence[Solution]) -> tuple[Solution, ...]:
    design, chosen = Design(config, summary), [np.array(config.constraints.keep, int)]
    count = min(_SCREENED, config.dim)
    for _, objective, theta in _objectives(config, summary, old, design):
        gradients = (
            objective.whole_gradient(at, objective.expansion(design.predictions(at)).derivative)
            for at in (theta, objective.constant())
        )
        chosen += [np.argpartition(-abs(each[:, 1:]).max(0), count - 1)[:count] for each in (theta, *gradients)]
    columns = np.unique(np.concatenate([*chosen, *(each.columns for each in summary.dropped)]))
    mapping = sparse.eye_array(config.dim, format="csc")[:, columns].tocsr()
    narrow = config.narrowed(columns, len(columns)), summaries.moved(summary, mapping)
    found = _solve(*narrow, [each.moved(mapping) for each in old], thorough=True, candidates=design.candidates)
    return tuple(each.moved(mapping.T) for each in found)


def is_beaten(
    config: Config, summary: Summary, ours: Sequence[Solution], rivals: Sequence[Linear], freedoms: Sequence[float]
) -> Host:
    """For each head, by Akaike's criterion, since a rival may have too many columns to be assessed row by row.

    A rival's columns are shrunk, and count as its degrees of freedom.
    Each of our own k costs ln(d / k) more: they were picked from all d, on the very rows that judge them.
    """

    def judged(own: list[int], config: Config, summary: Summary) -> Iterator[bool]:
        design = Design(config, summary)
        for heads, objective, theta in _objectives(config, summary, [ours[k] for k in own], design):
            objective, rival = _with_best_control(objective, theta), objective.theta([rivals[k] for k in own[heads]])
            values = [objective.value(each, design.predictions(each)) for each in (theta, rival)]
            added = sum(freedoms[k] for k in own[heads]) - (size := int(np.count_nonzero(theta[:, 1:])))
            is_fair = not objective.quadratic.unsampled_weight  # or else the rival was pruned on the last rows alone
            price = added * (1 if added > 0 else (1 + np.log(len(theta) * design.candidates / max(size, 1))) * is_fair)
            yield from [bool(values[0] - values[1] > price * loo.assessed(objective, theta).dispersion)] * len(theta)

    return np.array(_for_each_head(judged, config, summary, [False] * len(ours)))


def refitted(config: Config, summary: Summary, old: Sequence[Solution], columns: Host) -> tuple[Solution, ...]:
    """With the intercept, the kept columns and these others, (heads, dim), fitted unshrunk beside the rest."""

    def fitted(own: list[int], config: Config, summary: Summary) -> Iterator[Solution]:
        design = Design(config, summary)
        for heads, objective, theta in _objectives(config, summary, [old[k] for k in own], design):
            free = support(0 * theta) | design.kept | np.pad(columns[own[heads]], ((0, 0), (1, 0))) & design.usable
            yield from _bounded(functools.partial(selection.refit, theta=theta, free=free), objective)

    return _for_each_head(fitted, config, summary, old)


def inferred(
    config: Config, summary: Summary, old: Sequence[Solution], layout: Layout
) -> Iterator[tuple[int, Inferred]]:
    """With its number, each head for which a column varies."""
    for head, objective, theta in _on_usable_columns(config, summary, old):
        if objective.design.usable.any():
            yield head, inference.inferred(objective, theta, layout)


def located(config: Config, summary: Summary, old: Sequence[Solution], level: float) -> dict[int, Effects[Host]]:
    each = _on_usable_columns(config, summary, old)
    return {head: inference.located(objective, theta, level) for head, objective, theta in each}


def _on_usable_columns(
    config: Config, whole: Summary, old: Sequence[Solution]
) -> Iterator[tuple[int, Objective, Host]]:
    for own, part, summary in summaries.apart(config, whole):
        design = Design(part, summary)
        starts = [old[k]._replace(model=old[k].model._replace(coef=old[k].model.coef * design.usable[1:])) for k in own]
        for heads, objective, theta in _objectives(part, summary, starts, design):
            yield own[heads][0], _with_best_control(objective, theta), theta


def _bounded(solve: Callable[[Objective], list[Solution]], objective: Objective) -> list[Solution]:
    """The sample's loss alone always has a lower bound."""
    try:
        return solve(objective)
    except newton.UnboundedError:
        return solve(objective.without_control())


def _objectives(
    config: Config, summary: Summary, old: Sequence[Solution], design: Design
) -> Iterator[tuple[slice, Objective, Host]]:
    return ((group.heads, *_objective(config, summary, old, design, group)) for group in config.groups)


def _objective(
    config: Config, summary: Summary, old: Sequence[Solution], design: Design, group: Group
) -> tuple[Objective, Host]:
    """With the old solution's smoothing, and its coefficients."""
    objective = replace(Objective.of(config, summary, design, group), smoothing=old[group.heads][0].smoothing)
    return objective, objective.theta([each.model for each in old[group.heads]])


def _with_best_control(objective: Objective, theta: Host) -> Objective:
    derivatives = objective.expansion(objective.design.predictions(theta)).derivative
    return replace(objective, control=objective.best_control(derivatives))
