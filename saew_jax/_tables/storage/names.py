"""The arrays of versions 3 and 4: each array's name in the file, and the field in the code that holds it.

The names on the left are a promise. If a field is renamed, change the right side alone.
"""

MODEL = {
    "model/columns": "columns",
    "model/slopes": "coef",
    "model/intercepts": "intercepts",
    "model/means": "means",
    "model/deviations": "sd",
    "model/baselines": "baselines",
    "model/member_weights": "member_weights",
    "model/radii": "radii",
    "model/gaps": "gaps",
}
EFFECTS = "model/effects"  # of a model with curves or pairs

# Under "model/", and under "state/" for the rows before the last page.
HISTORY = {
    "history/rows": "rows",
    "history/weight": "weight",
    "history/loss": "loss",
    "history/baseline_loss": "baseline_loss",
    "history/shares": "shares",
}

# Rows of data, under each of these folders.
PENDING, SAMPLE = "pending/", "state/sample/"
ROWS = {"y": "y", "weights": "weights", "counts": "counts"}
DENSE = {"X": "X"}
SPARSE = {"X/indptr": "X.indptr", "X/indices": "X.indices", "X/data": "X.data"}
# For each row of the sample, in its folder.
HELD = {"places": "indices", "multiples": "ipw", "slopes": "derivatives", "squared_slopes": "squared_derivatives"}

# Under this folder, if the errors of forecasts are tracked.

_SUMMARY = {
    "rows": "rows",
    "row_weight": "row_weight",
    "origin": "origin",
    "y_origin": "y_origin",
    "columns/weight": "columns.weight",
    "columns/mean": "columns.mean",
    "columns/variance": "columns.variance",
    "columns/latest_reach": "columns.latest_radius",
    "columns/reach": "columns.radius",
    "target/observations": "target.observations",
    "target/weight": "target.weight",
    "target/squared_weight": "target.squared_weight",
    "target/mean": "target.mean",
    "target/variance": "target.variance",
    "target/between": "target.between",
    "target/least": "target.least",
    "target/most": "target.most",
    "target/sketch": "target.sketch",
    "target/shares": "target.shares",
    "target/gaps": "target.gaps",
    "sample/threshold": "sample.threshold",
    "sample/typical": "sample.typical",
}


def _within(folder: str, path: str, names: dict[str, str]) -> dict[str, str]:
    return {f"{folder}/{name}": f"{path}.{field}" for name, field in names.items()}


_SUM = {"value": "value", "excess": "excess"}
_NORM = {"largest": "largest", **_within("squares", "squares", _SUM)}

_BOA = {
    "prior": "params.prior",
    "weights": "weights",
    "spread": "spread",
    **_within("regret", "regret", _SUM),
    **_within("variance", "variance", _SUM),
    "cautious": "cautious",
    "skipped": "skipped",
}

_FOCUSED = {
    "center": "center",
    "radius": "radius",
    "support": "support",
    **_within("total", "total", _SUM),
    **_within("norm", "norm", _NORM),
    "direction": "direction",
}

_BALL = {
    "center": "params.center",
    "radius": "params.radius",
    "B": "params.B",
    **_within("focused", "inner", _FOCUSED),
    **_within("mean", "mean", _SUM),
    "steps": "steps",
    "skipped": "skipped",
}

_SAEW = {
    "d0": "params.d0",
    "alpha": "params.alpha",
    "U": "params.U",
    "B": "params.B",
    "delta": "params.delta",
    **_within("ball", "current", _BALL),
    **_within("norm", "norm", _NORM),
    "session": "session",
    "epsilon": "epsilon",
    "radius": "radius",
    "estimate": "estimate",
    "skipped": "skipped",
}

_GRID = {
    "points": "params.grid",
    "scale": "params.scale",
    **_within("saew", "instances.learner", _SAEW),
    "curvature": "instances.curvature",
    "gradient_size": "instances.gradient_size",
    **_within("boa", "mixer", _BOA),
    "estimate": "estimate",
    "steps": "steps",
    "skipped": "skipped",
}

_SOLUTION = {
    "level": "model.intercept",
    "slopes": "model.coef",
    "bandwidth": "smoothing.bandwidth",
    "max_step": "smoothing.max_step",
    "sampling_cost": "sampling_cost",
}

_DROPPED = {name: name for name in ("gradient", "columns", "matrix", "unsampled_weight", "unsampled_noise")}

_SPARSE = {
    **{name: f"basis.{name}" for name in ("counts", "log_scale", "common", "centre", "whitening")},
    "all_rows": "basis.rows",
    **{name: f"past.{name}" for name in ("evidence", "precision", "noise", "means", "at_means", "curvature", "rows")},
    **{name: f"estimate.{name}" for name in ("theta", "variance", "intercept")},
    "slack": "estimate.prior_variance",
    **{name: f"estimate.{name}" for name in ("mixtures", "typical", "dispersion", "gap")},
}

# Under "state/".
STREAM = {
    **{name: f"summary.{field}" for name, field in _SUMMARY.items()},
    **{name: f"history.{field}" for name, field in HISTORY.items()},
    "renewed": "solved",
    "is_online": "is_online",
    "vocabulary": "vocabulary",
}

# Under "state/H/" for head H. A file has at most one of the two online learners.
HEAD = _within("refit", "solutions.H", _SOLUTION) | _within("refit/dropped", "summary.dropped.H", _DROPPED)
GRID, SPARSE_LEARNER = _within("grid", "learners.H", _GRID), _within("sparse", "learners.H", _SPARSE)
