import jax
import pytest
from hypothesis import settings

from saew_jax._tables.engine import compiling

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield


@pytest.fixture
def engine():
    with compiling.engine_settings():
        yield


@pytest.fixture
def in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def unoptimised_children(monkeypatch):
    """Halves the time of the processes that a test starts, where that is mostly compiling."""
    jax.devices()  # so that this process has read its own flags
    monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=0")


@pytest.fixture
def few_opened(monkeypatch):
    """So that a few dozen partitions are enough for rounds that read new ones."""
    monkeypatch.setattr("saew_jax._tables.cluster.rounds._OPENED", 16)
