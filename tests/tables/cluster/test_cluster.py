"""A real cluster of worker processes on the loopback address."""

import os
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pytest
from cli_support import saew, saew_json
from sklearn.datasets import dump_svmlight_file
from support import NARROW, assert_same_model, task
from test_dask import shops

from benchmarks.cluster import cluster
from saew_jax import fit, load

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("in_tmp_path", "few_opened")]
PARTITIONS, ROWS = 40, 3000


@pytest.fixture(scope="module")
def client():
    with cluster(2) as running:
        yield running


def fitted(folder, fatal=None):
    """The worker that first reads the `fatal` partition dies, and with it the partitions that it holds."""

    def read(number):
        if number == fatal and not (mark := Path(folder, "died")).exists():
            mark.touch()
            os._exit(1)
        return np.load(Path(folder, f"{number}.npy"))

    parts = [da.from_delayed(dask.delayed(read)(k), (ROWS, NARROW + 1), float) for k in range(PARTITIONS)]
    values = da.concatenate(parts)
    return fit(values[:, :-1], values[:, -1], loss="logistic")


def test_neither_the_workers_nor_the_death_of_one_change_a_bit(client, tmp_path):
    for number, part in enumerate(np.split(np.column_stack(task("logistic", PARTITIONS * ROWS)[:2]), PARTITIONS)):
        np.save(f"{number}.npy", part)
    with dask.config.set(scheduler="synchronous"):
        alone = fitted(tmp_path)
    assert_same_model(fitted(tmp_path), alone)
    for fatal in (0, 1):  # an opened partition, and one of a later round
        assert_same_model(fitted(tmp_path, fatal), alone)
        Path("died").unlink()
    part[5, 2] = np.inf
    np.save("3.npy", part)
    with pytest.raises(ValueError, match="In partition 3: X has infinity at row 5, column 2"):
        fitted(tmp_path)


@pytest.mark.parametrize("flags", ["--target y --ignore kind", "--target kind --ignore y --loss logistic"])
def test_the_command_on_a_folder_of_parts(client, flags):
    frame = shops(60_000).assign(kind=lambda each: np.where(each.y > 1, "High", "Low"))
    frame.loc[::1000, ["y", "kind"]] = None
    Path("parts").mkdir()
    for number, rows in enumerate([frame[:0], *(frame[start : start + 1500] for start in range(0, 60_000, 1500))]):
        rows.to_parquet(f"parts/{number}.parquet") if number % 2 else rows.to_csv(f"parts/{number}.csv", index=False)
    one, spread = (
        saew_json("fit parts --out m", flags, more) for more in ("", f"--scheduler {client.scheduler.address}")
    )
    same = "rows", "skipped_rows", "features", "filled", "classes", "target"
    assert [spread[key] for key in same] == [one[key] for key in same]
    assert spread["coefficients"]["size"] == pytest.approx(one["coefficients"]["size"], rel=0.05)
    assert load("m").update(frame[1:9], np.ones(8)).rows == one["rows"] + 8
    Path("parts/99.csv").write_text("size,shop,town,y,kind\n1,s1,Pau,1,Low\nbig,s1,Pau,1,Low\n")
    assert "line 3 of" in saew("fit parts", flags, f"--scheduler {client.scheduler.address}", status=1).err


def test_the_command_on_svmlight_parts_of_several_classes(client):
    X, y, _ = task("multinomial", 900)
    for number in range(3):
        dump_svmlight_file(X[y == number], y[y == number] + 5, f"{number}.svm")
    one, spread = (
        saew_json("fit *.svm --loss logistic", more) for more in ("", f"--scheduler {client.scheduler.address}")
    )
    assert spread == one and one["classes"] == [5, 6, 7]
