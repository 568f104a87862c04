"""The migration from version 1, which the first release of 0.1.0 wrote.

That version holds no model, so the last page is solved here. Its arrays are first given the names of version 2. It had
no sample: its quadratic summary of the earlier rows stands for them, and the sample starts empty. Its grid no longer
exists, so with `refit=False` the present one starts from the stored solution, as the sparse learner does.
"""

import itertools
from dataclasses import replace
from typing import Any

import numpy as np

from saew_jax._arrays import Host
from saew_jax._losses.base import MAX_STEP

from ..engine import compiling, feeding, grid, linear, summary
from ..engine.config import Config
from ..engine.constraints import Constraints
from ..engine.linear import Linear, Units
from ..engine.result import Fitted
from ..engine.state import Stream
from ..engine.summary import sample
from ..terms import number, saved
from ..terms.encoding import Encoding
from . import description, learners, sparse_learners, version2, version3
from .description import Description, Json
from .stored import Arrays, Saved

_INSTANCES = 48
# Every loss was written with a list of quantiles, which meant something for this one alone.
_LOSS_WITH_QUANTILES = "quantile"
# The columns of a head's history. BOA's weights follow them.
_HISTORY = "rows", "weight", "loss", "baseline_loss"
# It kept no extremes of the target. They are taken to be this many deviations from its mean.
_EXTREME = 4
# The stored solution stands until an instance's radius is below this many times the old favourite's, which was
# optimistic, and below this in standard units.
_OPTIMISM, _LARGEST_RADIUS = 4, 0.25
_LATER_SETTINGS: Json = {
    "halvings": 0,
    "coverage": None,
    "keep": (),
    "nonnegative": False,
    "intercept": True,
    "classes": None,
    "offset": False,
    "encoding": None,
}
# Its model was a mixture that left out the experts with under this share of the favourite's weight.
_LEAST_SHARE = 0.1
# Keeps a mean size that is whole, but for rounding, from being rounded up.
_ROUNDING = 1e-6


def migrated(header: Json, old: Arrays) -> Saved:
    quantiles = header["quantiles"] if header["loss"] == _LOSS_WITH_QUANTILES else None
    about = description.from_header({**header, "quantiles": quantiles, **_LATER_SETTINGS})
    arrays = {name: array for name, array in old.items() if name.startswith("pending/")}
    arrays["pending/counts"] = np.ones_like(arrays["pending/weights"])
    config = about.config
    learner = _learner(old, arrays, config) if header["started"] else learners.from_arrays(arrays, config)
    fitted = feeding.finished(learner)
    return Saved(_with_encoding(about, fitted), fitted, learners.to_arrays(learner))


def _with_encoding(about: Description, fitted: Fitted) -> Description:
    """The command's recipe held it. A frame had only numbers."""
    if "recipe" not in about.notes:
        return replace(
            about, encoding=number.of_columns(about.names, fitted.columns, fitted.means) if about.names else None
        )
    old = about.notes["recipe"]
    notes = {**about.notes, "recipe": {name: old[name] for name in ("target", "weight", "classes", "skipped")}}
    return replace(about, encoding=_encoding(old, about.names) if about.names else None, notes=notes)


def _encoding(recipe: Json, names: tuple[str, ...]) -> Encoding:
    """Its spare indicators keep their places and names. It counted gaps and unlisted words for all columns together."""
    features, starts = [], [0, *itertools.accumulate(feature["slots"] for feature in recipe["features"])]
    for feature, columns in zip(recipe["features"], map(range, starts, starts[1:]), strict=True):
        if feature["levels"] is None:
            features.append({"name": feature["name"], "column": columns[0]})
        else:
            levels, reserved = dict(zip(feature["levels"], columns, strict=False)), columns[len(feature["levels"]) :]
            features.append({"name": feature["name"], "levels": levels, "reserved": list(reserved)})
    present = np.array(recipe["counts"], int)[starts[:-1]]
    filled, unlisted = present.max() - present, np.zeros(len(present), int)
    filled[present.argmin()] += recipe["filled"] - filled.sum()
    unlisted[np.argmax(["levels" in feature for feature in features])] = recipe["unlisted"]
    counts = {"present": present.tolist(), "filled": filled.tolist(), "unlisted": unlisted.tolist()}
    old = {"features": features, "sums": recipe["sums"], "missing": recipe["missing"], **counts}
    return saved.restored(version3.encoding(old, {}), names, len(names))


def _learner(old: Arrays, pending: Arrays, config: Config) -> feeding.Learner:
    heads = [version2.within(f"stream/heads/{index}/", old) for index in range(len(config.losses))]
    shared = version2.within("stream/", old) | _sample_size(old, config) | _target_range(old)
    blank = sample.init(len(heads))
    shared |= {"sample/threshold": np.asarray(blank.threshold), "sample/typical": blank.typical}
    shared |= dict.fromkeys(["columns/latest_reach", "columns/reach"], np.zeros(config.dim))  # of the empty sample
    arrays = {**pending, **{f"state/{name}": array for name, array in shared.items()}}
    for index, head in enumerate(heads):
        carried = _carried(head, config) | (_refit(head, shared, config) if not config.uses_grid else {})
        arrays |= {f"state/{index}/{name}": array for name, array in carried.items()}
    learner = version2.migrated(arrays, config, with_learners=False)
    state = learner.stream
    assert state is not None
    if config.solves_in_stream:
        return learner
    with compiling.engine_settings():
        each = zip(state.learners, heads, summary.units(config, state.summary), strict=True)
        return learner._replace(stream=state._replace(learners=tuple(_resumed(*one, state, config) for one in each)))


def _sample_size(old: Arrays, config: Config) -> dict[str, Host]:
    """Each row was one observation. Where no plain sum of squared weights was kept, the rows count as even."""
    even = old["stream/rows"] * old["stream/row_weight"] ** 2
    kept = not config.uses_grid and config.half_life is None
    squared = old["stream/heads/0/refit/work/past/squared_weight"] if kept else np.asarray(even)
    return {"target/observations": old["stream/rows"].astype(float), "target/squared_weight": squared}


def _target_range(old: Arrays) -> dict[str, Host]:
    mean, reach = old["stream/target/mean"], _EXTREME * np.sqrt(old["stream/target/variance"])
    values = {"least": mean - reach, "most": mean + reach, "between": 0.0, "shares": np.zeros(0)}
    return {f"target/{name}": np.asarray(value) for name, value in values.items()}


def _carried(head: Arrays, config: Config) -> dict[str, Host]:
    """The arrays of one head that keep their meaning, under the names of version 2."""
    history, totals = head["history"], head["ensemble/totals"]
    arrays = {f"history/{name}": history[:, place] for place, name in enumerate(_HISTORY)}
    arrays["history/shares"] = _by_expert(history[:, len(_HISTORY) :], config)
    arrays |= {f"totals/{name}": np.asarray(total) for name, total in zip(_HISTORY[1:], totals, strict=True)}
    arrays["boa/weights"] = _by_expert(head["ensemble/mixer/weights"], config)
    return arrays | {name: array for name, array in head.items() if name.startswith("diagonal/")}


def _refit(head: Arrays, shared: Arrays, config: Config) -> dict[str, Host]:
    old, slopes = version2.within("refit/", head), np.zeros(config.dim)
    columns, matrix = old["work/columns"], old["work/past/matrix"]
    slopes[columns] = old["theta"][1:]
    if len(columns) < config.dim:
        # Those not in use were screened for their luck in these very rows, and would pass for real effects.
        kept = np.concatenate([[True], slopes[columns] != 0, [True]])
        columns, matrix = columns[kept[1:-1]], matrix[np.ix_(kept, kept)]
    arrays = {
        "level": old["theta"][0] + shared["y_origin"],
        "slopes": slopes,
        "bandwidth": old["bandwidth"],
        "max_step": old["reach"],
        "sampling_cost": 0.0,
        "dropped/gradient": np.zeros(1 + config.dim),
        "dropped/columns": columns,
        "dropped/matrix": matrix,
        "dropped/unsampled_weight": old["work/past/weight"],
        "dropped/unsampled_noise": old["dispersion"] * matrix[0, 0],
    }
    return {f"refit/{name}": np.asarray(value) for name, value in arrays.items()}


def _by_expert(weights: Host, config: Config) -> Host:
    """BOA's weights, with the instances summed into one grid. The sparse expert stands for all that it replaced."""
    if config.is_entrywise:
        return np.broadcast_to([1.0, 0.0], (*weights.shape[:-1], 2))
    on_grid = weights[..., :_INSTANCES].sum(-1, keepdims=True)
    return np.concatenate([on_grid, weights[..., _INSTANCES:]], -1) if not config.uses_grid else on_grid


def _resumed(blank: Any, old: Arrays, units: Units, state: Stream, config: Config) -> Any:
    """The online learner, at the stored solution."""
    weights = old["ensemble/mixer/weights"].astype(float)
    centers = (linear.from_standard(units, center) for center in old["ensemble/grid/current/params/center"])
    solution = _mixture([*centers, *(Linear(row[0], row[1:]) for row in old["experts"])], weights, units)
    if config.uses_grid:
        radius = min(_OPTIMISM * old["ensemble/grid/radius"][weights[:_INSTANCES].argmax()], _LARGEST_RADIUS)
        return grid.started_at(blank, solution, units, radius)
    # It takes the diagonal expert's evidence where the solution has no coefficient, and starts at typical scales.
    evidence, precision, non_zeros = (old[f"diagonal/{name}"][1:] for name in ("evidence", "precision", "non_zeros"))
    evidence = np.where(solution.coef == 0, evidence, precision * solution.coef)
    scale = np.sqrt((units.columns.variance + units.columns.mean**2) * state.summary.rows / np.maximum(non_zeros, 1))
    known = sparse_learners.Known(linear.at_zero(units, solution), solution.coef, evidence, precision)
    measured = old["refit/dispersion"], old["refit/work/past/matrix"][0, 0], old["refit/reach"] / MAX_STEP
    return sparse_learners.started(
        config, state, sparse_learners.with_scales(state, scale), known, *map(float, measured)
    )


def _mixture(models: list[Linear], weights: Host, units: Units) -> Linear:
    """The favourites, mixed, then cut to their mean number of columns."""
    weights = np.maximum(weights - _LEAST_SHARE * weights.max(), 0)
    weights /= weights.sum()
    intercept, coef = (weights @ np.array(each) for each in zip(*models, strict=True))
    size = np.ceil(weights @ [model.size for model in models] - _ROUNDING)
    return linear.cut(units, [Linear(intercept, coef)], Constraints(), size)[0]
