"""How the grid's programs are compiled and run."""

import contextlib
import dataclasses
from collections.abc import Iterator

import jax

from saew_jax._drivers import sharding
from saew_jax._losses import LOSSES, Loss
from saew_jax._losses.multinomial import AgainstRest

from . import threads

# Nearby widths share programs: those in a step of this size, or of this share of the width if that is more.
_WIDTH_STEP, _WIDTH_SHARE = 64, 0.25


def shared_width(dim: int) -> int:
    step = max(_WIDTH_STEP, int(_WIDTH_SHARE * 2 ** (dim.bit_length() - 1)))
    return -(-dim // step) * step


def _flatten(loss: Loss) -> tuple[list[object], type[Loss]]:
    # The class goes into the structure. `register_dataclass` leaves it out of comparisons, so a cache of compiled
    # programs could take one loss for another with as many fields. The column is left out: the host picks it.
    return [getattr(loss, field.name) for field in dataclasses.fields(loss) if not field.kw_only], type(loss)


# Here and not beside the classes, which must load without JAX.
for _loss in list[type[Loss]]([*LOSSES.values(), AgainstRest]):
    jax.tree_util.register_pytree_node(_loss, _flatten, lambda kind, numbers: kind(*numbers))


@contextlib.contextmanager
def engine_settings() -> Iterator[None]:
    """JAX as the engine needs it, for this thread alone, whatever the caller has set; and one thread for BLAS."""
    with (
        jax.enable_x64(),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        sharding.outside_context_mesh(),
        threads.single(),
    ):
        yield
