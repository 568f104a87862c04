"""What an expert is, and what it is told."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol, TypeAlias, TypeVar

from jax.sharding import Mesh

from ..._arrays import Host
from ..._losses import Loss
from ..config import Config
from ..linear import Linear, Units
from ..online import Batch, Forecast
from ..pages import Page
from ..result import History
from ..schedule import Stretch

State = TypeVar("State")
States: TypeAlias = Mapping[str, Any]  # by the expert's name; each has a type of its own


class Context(NamedTuple):
    """The rest of the stream, while one head learns a stretch of rows."""

    config: Config
    loss: Loss
    stretch: Stretch
    rows_before: int
    before: Units  # without the stretch
    after: Units  # with it
    units: Units  # of the batch and of forecasts
    batch: Batch
    seen: tuple[Host, Host]  # the least and the largest target before each row of the page
    states: States  # of the head's experts, before the stretch
    history: History  # of the head, up to its last renewal
    mesh: Mesh | None


class Expert(Protocol[State]):
    NAME: str

    def init(self, config: Config, /) -> State: ...

    def prior(self, config: Config, states: States, history: History, /) -> float:
        """Its weight when BOA restarts, relative to the others'. At zero it sleeps, and costs nothing."""

    def learn(self, state: State, page: Page, context: Context, /) -> tuple[State, Forecast]:
        """The next state, and a forecast that has seen no row's own target."""

    def model(self, state: State, units: Units, config: Config, /) -> Linear: ...

    def members(self, state: State, /) -> dict[str, float]:
        """How `Model.experts` lists it: names, with weights that sum to one."""
