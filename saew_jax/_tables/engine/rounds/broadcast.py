"""What a worker is told before a round."""

from typing import NamedTuple

from saew_jax._arrays import Host

from ..config import Config
from ..linear import Solution
from ..moments import Moments
from ..summary import Summary


class Guide(NamedTuple):
    """One head's sparse learner, as far as its evidence depends on that."""

    solution: Solution
    centre: Host  # (dim,): from which the evidence measures the columns
    curvature: float  # of a typical row
    variances: Host  # (dim,): of each sparse coefficient, over the dispersion


class Broadcast(NamedTuple):
    config: Config
    blank: Summary  # of no rows, with the stream's origins and the round's threshold for the sample
    columns: Moments  # of the rows so far
    solutions: tuple[Solution, ...]
    baselines: Host
    seen: Host  # (2, targets, 1): the least and the largest of each so far
    capacity: int  # of the round's sample
    guides: tuple[Guide, ...]  # none unless the sparse learner is awake
