"""The migration from version 1, which release 730d338 wrote.

That version holds no model, so the last page is solved here. Its rows, moments and diagonal expert carry over under new
names. It had no sample: its quadratic summary of the earlier rows becomes the refit's, and the sample starts empty. Its
grid and its BOA over the instances no longer exist: the grid restarts from the stored solution, and BOA from the stored
weights. On a sparse stream, the sparse expert starts from that solution, in place of the grid and the diagonal.
"""

import itertools
from dataclasses import replace

import numpy as np

from .._arrays import Host
from .._data import feeding
from .._data.encoding import Encoding
from .._fit import compiling, linear, mixer, sample, stream
from .._fit.config import Config
from .._fit.experts import grid, sparse
from .._fit.linear import Linear, Units
from .._fit.result import Fitted
from . import description, learners, version2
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
_NO_COMMON_COLUMNS = {"sparse/common": np.arange(0)}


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
            about, encoding=Encoding.of_numbers(about.names, fitted.columns, fitted.means) if about.names else None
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
    counts = {"present": present, "filled": filled, "unlisted": unlisted}
    saved = {"features": features, "sums": recipe["sums"], "missing": recipe["missing"], **counts}
    return Encoding.restored(saved, names, len(names))


def _learner(old: Arrays, pending: Arrays, config: Config) -> feeding.Learner:
    heads = [_within(f"stream/heads/{index}/", old) for index in range(len(config.losses))]
    shared = _within("stream/", old) | _sample_size(old, config) | _target_range(old)
    shared |= {f"sample/{name}": np.asarray(getattr(sample.init(config), name)) for name in ("threshold", "typical")}
    shared |= dict.fromkeys(["columns/latest_reach", "columns/reach"], np.zeros(config.dim))  # of the empty sample
    arrays = {**pending, **{f"state/{name}": shared[name] for name in version2.STREAM}}
    for index, head in enumerate(heads):
        carried = _carried(head, config) | (_refit(head, shared, config) if config.refit else {})
        arrays |= {f"state/{index}/{name}": array for name, array in carried.items()}
    with compiling.engine_settings():
        rows = learners.from_arrays(pending, config)
        blank = learners.to_arrays(rows._replace(stream=learners.blank_stream(arrays, config)))
        state = learners.from_arrays(blank | arrays, config).stream
        assert state is not None
        resumed = (
            _resumed(new, head, stream.units(config, state, loss), state.rows, config)
            for new, head, loss in zip(state.heads, heads, config.losses, strict=True)
        )
        return rows._replace(stream=state._replace(heads=tuple(resumed)))


def _sample_size(old: Arrays, config: Config) -> dict[str, Host]:
    """Each row was one observation. Where no plain sum of squared weights was kept, the rows count as even."""
    even = old["stream/rows"] * old["stream/row_weight"] ** 2
    kept = config.refit and config.half_life is None
    squared = old["stream/heads/0/refit/work/past/squared_weight"] if kept else np.asarray(even)
    return {"target/observations": old["stream/rows"].astype(float), "target/squared_weight": squared}


def _target_range(old: Arrays) -> dict[str, Host]:
    mean, reach = old["stream/target/mean"], _EXTREME * np.sqrt(old["stream/target/variance"])
    values = {"least": mean - reach, "most": mean + reach, "between": 0.0, "shares": np.zeros(0)}
    return {f"target/{name}": np.asarray(value) for name, value in values.items()}


def _within(folder: str, arrays: Arrays) -> dict[str, Host]:
    return {name.removeprefix(folder): array for name, array in arrays.items() if name.startswith(folder)}


def _carried(head: Arrays, config: Config) -> dict[str, Host]:
    """The arrays of one head that keep their meaning, under their new names."""
    history, totals = head["history"], head["ensemble/totals"]
    arrays = {f"history/{name}": history[:, place] for place, name in enumerate(_HISTORY)}
    arrays["history/shares"] = _by_expert(history[:, len(_HISTORY) :], config)
    arrays |= {f"totals/{name}": np.asarray(total) for name, total in zip(_HISTORY[1:], totals, strict=True)}
    return arrays | {name: array for name, array in head.items() if name.startswith("diagonal/")} | _NO_COMMON_COLUMNS


def _refit(head: Arrays, shared: Arrays, config: Config) -> dict[str, Host]:
    old, slopes = _within("refit/", head), np.zeros(config.dim)
    columns, matrix = old["work/columns"], old["work/past/matrix"]
    slopes[columns] = old["theta"][1:]
    if len(columns) < config.dim:
        # Those not in use were screened for their luck in these very rows, and would pass for real effects.
        kept = np.concatenate([[True], slopes[columns] != 0, [True]])
        columns, matrix = columns[kept[1:-1]], matrix[np.ix_(kept, kept)]
    arrays = {
        "level": old["theta"][0] + shared["y_origin"],
        "slopes": slopes,
        "solved": True,
        "bandwidth": old["bandwidth"],
        "max_step": old["reach"],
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
    return np.concatenate([on_grid, weights[..., _INSTANCES:]], -1) if config.refit else on_grid


def _resumed(head: stream.Head, old: Arrays, units: Units, rows: int, config: Config) -> stream.Head:
    weights = old["ensemble/mixer/weights"].astype(float)
    centers = (linear.from_standard(units, center) for center in old["ensemble/grid/current/params/center"])
    others = (Linear(row[0], row[1:]) for row in old["experts"])
    solution = linear.mixture(units, [*centers, *others], weights, config.dim)
    if config.is_entrywise:
        states = {**head.experts, sparse.NAME: _sparse(head.experts[sparse.NAME], solution, old, units, rows)}
    else:
        estimate = linear.to_standard(units._replace(unit=units.unit or 1), solution)
        radius = min(_OPTIMISM * old["ensemble/grid/radius"][weights[:_INSTANCES].argmax()], _LARGEST_RADIUS)
        states = {**head.experts, grid.NAME: grid.started_at(head.experts[grid.NAME], estimate, radius)}
    return head._replace(experts=states, mixer=head.mixer._replace(boa=mixer.init(_by_expert(weights, config)).boa))


def _sparse(blank: sparse.State, solution: Linear, old: Arrays, units: Units, rows: int) -> sparse.State:
    """It takes the diagonal expert's evidence where the stored solution has no slope, and starts at typical scales."""
    evidence, precision, non_zeros = (old[f"diagonal/{name}"][1:] for name in ("evidence", "precision", "non_zeros"))
    evidence = np.where(solution.slopes == 0, evidence, precision * solution.slopes)
    scale = np.sqrt((units.columns.variance + units.columns.mean**2) * rows / np.maximum(non_zeros, 1))
    return sparse.started_at(blank, linear.intercept(units, solution), evidence, precision, scale, units, rows)
