"""The sparse expert's state."""

from typing import NamedTuple

from ...._algorithms import boa
from ...._arrays import Device
from .basis import Basis
from .steps import Learners


class Scores(NamedTuple):
    """Sums of progressive losses, weighted towards the latest rows."""

    losses: Device  # (instances,)
    baseline: Device


class Online(NamedTuple):
    learners: Learners
    mixer: boa.State
    scores: Scores


class State(NamedTuple):
    basis: Basis
    offset: float  # these two are the standard units of the predictions
    unit: float  # zero before the first page
    online: Online
