"""A mesh gives the results of one device, also where the device count does not divide the grid."""

import os
import socket
import subprocess
import sys

import numpy as np
import pytest

SCRIPT = """
import sys
import jax
import numpy as np

out, devices, *cluster = sys.argv[1:]
jax.config.update("jax_num_cpu_devices", int(devices))
if cluster:
    jax.distributed.initialize(cluster[0], 2, int(cluster[1]), coordinator_bind_address=cluster[0])

import saew_jax
from saew_jax import saew
from support import linear

mesh = jax.make_mesh((jax.device_count(),), ("devices",)) if jax.device_count() > 1 else None
X, y, _ = linear(7000, 600)
params, grid = saew.Params(600, 3, 1.0, 2.0, 1.0), {"alpha": np.geomspace(1e3, 1e4, 7)}
swept = saew_jax.sweep(saew, params, grid, X[:100], y[:100] - 2, mesh=mesh).state
alone = saew_jax.fit(X[:3000], y[:3000], refit=False, half_life=1200, mesh=mesh).update(X[3000:], y[3000:], mesh=mesh)
model = saew_jax.fit(X, y, mesh=mesh)
model.save(out + ".saew")
np.savez(out, swept=swept.estimate, sessions=swept.session, alone=alone.coef, loss=model.progressive_loss,
         refit=saew_jax.load(out + ".saew").coef)
"""


def launch(*runs):
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "GLOO_SOCKET_IFNAME": "lo"}
    environment = {name: value for name, value in environment.items() if not name.lower().endswith("_proxy")}
    processes = [subprocess.Popen([sys.executable, "-c", SCRIPT, *map(str, run)], env=environment) for run in runs]
    try:
        assert [process.wait(240) for process in processes] == [0] * len(runs)
    finally:
        for process in processes:
            process.kill()
    return [dict(np.load(f"{run[0]}.npz")) for run in runs]


@pytest.mark.usefixtures("unoptimised_children")
@pytest.mark.slow
def test_a_mesh_matches_one_device(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    one, five = launch([tmp_path / "one", 1], [tmp_path / "five", 5])
    hosts = launch([tmp_path / "a", 2, address, 0], [tmp_path / "b", 2, address, 1])
    assert one["sessions"].min() > 0
    for result in (five, *hosts):
        for name, expected in one.items():
            assert result[name] == pytest.approx(expected, abs=1e-4), name
