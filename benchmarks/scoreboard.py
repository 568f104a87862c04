"""The accuracy and the time of `fit` beside the latest release's, in under ten minutes. Exits with 1 if it is behind.

With --solver glm, `glm` takes this checkout's place, on the dense tables with one target and up to 1,000 columns.
"""

import argparse
import itertools
import sys
import warnings
from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any, NamedTuple

import jax
import numpy as np

import saew_jax

from . import release, report
from .trials import GROUPS, Solver, Trial

# How far behind it may fall: in a section's median loss, in any one loss, in any one error, and in a section's time.
MEDIAN, WORST, ERROR, TIME = 1.005, 1.1, 0.2, 1.2
_DENSE_GROUPS = "simulations", "real", "streams"
_GLM_BLOCK = 4096  # a page of `fit`


class Score(NamedTuple):
    trial: Trial
    seconds: tuple[float, float]  # the release's, then ours
    figures: tuple[float, float]

    @property
    def behind(self) -> float:
        """A difference of errors, or a ratio of losses."""
        old, new = self.figures
        return new - old if self.trial.is_error else new / old


def _glm(X: np.ndarray, y: np.ndarray, **options: Any) -> SimpleNamespace:
    from saew_jax import glm

    state = saew_jax.scan(glm, glm.init(glm.Params(X.shape[1], **options)), X, y, block=min(len(y), _GLM_BLOCK)).state
    return SimpleNamespace(coef=np.asarray(state.sparse_estimate, float), intercept=float(state.sparse_intercept))


def _measured(trial: Trial, solver: str) -> tuple[float, float]:
    """Warm: a trial that compiled runs again."""
    chosen: Solver = _glm if solver == "glm" else saew_jax.fit
    events: list[str] = []

    def note(event: str, duration_secs: float, **about: object) -> None:
        events.append(event)

    jax.monitoring.register_event_duration_secs_listener(note)
    with warnings.catch_warnings(action="ignore"):
        result = trial.run(chosen)
        result = trial.run(chosen) if events else result
    jax.monitoring.unregister_event_duration_listener(note)
    if solver == "glm":
        jax.clear_caches()  # each shape has its own program, and Linux has room to map only some dozens of them
    return result


def scores(options: argparse.Namespace) -> Iterator[Score]:
    groups = options.groups or (_DENSE_GROUPS if options.solver == "glm" else GROUPS)
    with release.process(options.against) as old, release.process(None) as new:
        for trial in itertools.chain.from_iterable(GROUPS[name](options.seed) for name in groups):
            if trial.is_wide and options.solver == "glm":
                continue
            score = Score(trial, *zip(old(_measured, trial, "fit"), new(_measured, trial, options.solver), strict=True))
            print(f"{trial.section}: {trial.name}: {score.behind:.3f}, {score.seconds[1]:.2f} s", file=sys.stderr)
            yield score


def summary(section: list[Score]) -> list[Any]:
    """One row of the table. A figure that is not a number counts as the worst."""
    behind = np.nan_to_num([score.behind for score in section], nan=np.inf, posinf=np.inf)
    median, worst, (old, new) = np.median(behind), behind.argmax(), np.sum([score.seconds for score in section], 0)
    is_level = behind[worst] <= ERROR if section[0].trial.is_error else median <= MEDIAN and behind[worst] <= WORST
    figures = f"{median:.3f}", f"{behind[worst]:.3f}", section[worst].trial.name, new, new / old
    return [section[0].trial.section, len(section), *figures, "level" if is_level and new <= TIME * old else "BEHIND"]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", help=", ".join(GROUPS))
    parser.add_argument("--against", default=release.LATEST, metavar="COMMIT")
    parser.add_argument("--solver", choices=("fit", "glm"), default="fit")
    parser.add_argument("--seed", type=int, default=0, help="draws other simulations, tasks and splits")
    options = parser.parse_args()
    if unknown := set(options.groups) - set(_DENSE_GROUPS if options.solver == "glm" else GROUPS):
        parser.error(f"{options.solver} has no group {min(unknown)!r}")
    sections: dict[str, list[Score]] = {}
    for score in scores(options):
        sections.setdefault(score.trial.section, []).append(score)
    rows = list(map(summary, sections.values()))
    header = "section|trials|median|worst|the worst trial|seconds|time over the release's|verdict"
    report.table(f"{options.solver}, against {options.against}", header.split("|"), rows)
    return int(any(row[-1] != "level" for row in rows))


if __name__ == "__main__":
    sys.exit(main())
