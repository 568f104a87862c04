"""The migration of a learning state from version 2, which the second release of 0.1.0 wrote.

Most arrays keep their names. Beside a refit, that version also ran SAEW's grid and a diagonal expert, and mixed them by
BOA. The grid only made forecasts, and is left out. The diagonal expert's evidence starts the sparse learner. On a
sparse table that of the leader among eight instances of adaptive l1-RDA does. With `refit=False`, the kept columns'
rows of the Hessian become the summary's quadratic term.
"""

import numpy as np

from saew_jax._arrays import Host

from ..engine import compiling, linear, stream, summary
from ..engine.config import Config
from ..engine.feeding import Learner
from ..engine.state import Stream
from ..engine.summary.dropped import Dropped
from . import learners, sparse_learners
from .stored import Arrays

_TOTALS = "weight", "loss", "baseline_loss"


def within(folder: str, arrays: Arrays) -> dict[str, Host]:
    return {name.removeprefix(folder): array for name, array in arrays.items() if name.startswith(folder)}


def migrated(old: Arrays, config: Config, with_learners: bool = True) -> Learner:
    """Unless it is `with_learners`, an online learner that leads starts blank."""
    if "state/rows" not in old:
        return learners.from_arrays(old, config)
    heads = [within(f"state/{head}/", old) for head in range(len(config.losses))]
    arrays = {name: array for name, array in old.items() if "/sparse/" not in name}
    arrays |= _history(heads, old["state/rows"], config)
    if config.uses_grid:
        summarised = np.arange(config.dim * config.is_exact)
        arrays |= {f"state/{head}/refit/dropped/columns": summarised for head in range(len(heads))}
    if config.loss.is_joint and not config.uses_grid:
        arrays |= _for_softmax(old, len(heads))
    with compiling.engine_settings():
        pending = learners.from_arrays({name: old[name] for name in old if not name.startswith("state/")}, config)
        blank = learners.to_arrays(pending._replace(stream=learners.blank_stream(arrays, config)))
        fresh = ["/is_online", "/sparse/"] + ["/refit/"] * (config.uses_grid) + ["/grid/"] * (not with_learners)
        lacking = {name: array for name, array in blank.items() if any(part in name for part in fresh)}
        learner = learners.from_arrays(lacking | arrays, config)
        assert learner.stream is not None
        state = _converted(config, learner.stream, heads)
        if config.is_entrywise and with_learners:
            state = state._replace(
                learners=tuple(sparse_learners.from_rda(config, state, *each) for each in enumerate(heads))
            )
        return learner._replace(stream=state)


def _history(heads: list[dict[str, Host]], rows: Host, config: Config) -> dict[str, Host]:
    """Its entries, and one more for the totals. The diagonal expert's share is listed as the sparse learner's."""
    found = {"rows": [np.append(head["history/rows"], rows) for head in heads]}
    found |= {name: [np.append(head[f"history/{name}"], head[f"totals/{name}"]) for head in heads] for name in _TOTALS}
    shares = np.array([np.vstack([head["history/shares"], head["boa/weights"]]) for head in heads], float)
    shares = np.pad(shares, ((0, 0), (0, 0), (0, 3 - shares.shape[2])))
    arrays = {name: np.array(values) for name, values in found.items()}
    arrays["shares"] = shares[..., ::-1] if config.is_entrywise else shares
    is_last = np.append(np.diff(arrays["rows"][0]) > 0, True)
    return {f"state/history/{name}": values[:, is_last] for name, values in arrays.items()}


def _for_softmax(old: Arrays, classes: int) -> dict[str, Host]:
    """The draws took each class's derivatives against the rest. Those of a softmax add up to zero over the classes."""
    gradients = np.array([old[f"state/{head}/refit/dropped/gradient"] for head in range(classes)])
    found = {f"state/{head}/refit/dropped/gradient": each for head, each in enumerate(gradients - gradients.mean(0))}
    sums, growth = old["state/sample/slopes"], old["state/sample/multiples"][:, None] - 1
    shifts = -sums.mean(1, keepdims=True) / np.where(growth > 0, growth, 1)
    squares = old["state/sample/squared_slopes"] + shifts * (2 * sums + shifts * growth)
    return found | {"state/sample/slopes": sums + shifts * growth, "state/sample/squared_slopes": squares}


def _converted(config: Config, state: Stream, heads: list[dict[str, Host]]) -> Stream:
    units, known = summary.units(config, state.summary), state.summary
    if config.uses_grid and config.constraints.keep:
        drafts = stream.drafts(config, state, is_final=True)
        dropped = (_kept(config, head, draft.model.coef, known) for head, draft in zip(heads, drafts, strict=True))
        return state._replace(summary=known._replace(dropped=tuple(dropped)))
    if not config.solves_in_stream:
        return state
    if state.is_crowded(config) and any(head["diagonal/precision"][0] > 0 for head in heads):
        started = (sparse_learners.from_diagonal(config, state, *each) for each in enumerate(heads))
        state = state._replace(learners=tuple(started))
    return state._replace(solutions=tuple(linear.as_scores(config, state.solutions, units)))


def _kept(config: Config, head: Arrays, coef: Host, known: summary.Summary) -> Dropped:
    """The rows of the other columns are left at zero, since the solver never moves those."""
    keep = np.array(config.constraints.keep)
    others = np.flatnonzero(coef)[: config.most_columns - len(keep)]
    columns = np.arange(config.dim) if config.is_exact else np.union1d(keep, others)
    rows = np.column_stack([head["kept/hessian"][:, np.append(0, 1 + columns)], head["kept/right"]])
    matrix, at = np.zeros((len(columns) + 2,) * 2), np.append(0, 1 + np.searchsorted(columns, keep))
    matrix[at], matrix[:, at] = rows, rows.T
    return Dropped(np.zeros(1 + config.dim), columns, matrix, known.columns.weight)
