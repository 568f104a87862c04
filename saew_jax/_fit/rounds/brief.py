"""What a worker is told before a round."""

from typing import NamedTuple

from ..._arrays import Host
from ..._losses.base import Smoothing
from ..config import Config
from ..linear import Linear
from ..scaling import Columns


class Guide(NamedTuple):
    """One head's present fit."""

    model: Linear
    smoothing: Smoothing
    baseline: float
    curvature: float  # of a typical row
    doubts: Host  # (dim,): the variance of each sparse slope in use, over the dispersion


class Brief(NamedTuple):
    config: Config
    origin: Host
    y_origin: float
    columns: Columns
    guides: tuple[Guide, ...]
    seen: Host  # (2, 1): the least and the largest target so far
    threshold: float  # these two are as in `Sample`
    typical: Host
    capacity: int  # of the round's sample
    wants_evidence: bool  # for an expert that learns every column
