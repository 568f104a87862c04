import errno
import io
import json
import os
import pickle
import subprocess
import sys
import zipfile

import numpy as np
import pytest
from support import FIXTURES, NARROW, WIDE, assert_same_model, linear, python, task

import saew_jax
from benchmarks import problems
from saew_jax._tables.engine import feeding
from saew_jax._tables.storage import names
from saew_jax.estimators import SAEWRegressor

STATE_ARRAYS = "state/0/refit/slopes", "state/history/loss", "state/sample/X", "state/sample/multiples"


@pytest.fixture
def saved(tmp_path):
    saew_jax.fit(*linear(4200)[:2]).save(tmp_path / "model.saew")
    return tmp_path / "model.saew"


@pytest.mark.parametrize(("loss", "dim"), [("square", WIDE), ("quantile", NARROW), ("logistic", NARROW)])
@pytest.mark.parametrize("cut", [50, 5000, 25_000])
def test_saving_changes_no_bit(loss, dim, cut, tmp_path):
    X, y, options = task(loss, max(9000, 2 * cut), dim)
    saew_jax.fit(X[:cut], y[:cut], **options).save(tmp_path / "a")
    resumed = pickle.loads(pickle.dumps(saew_jax.load(tmp_path / "a"))).update(X[cut:], y[cut:])
    resumed.save(tmp_path / "a")
    saew_jax.fit(X, y, **options).save(tmp_path / "b")
    assert (tmp_path / "a").read_bytes() == (tmp_path / "b").read_bytes()


@pytest.mark.slow
def test_a_sparse_stream_is_saved_whole(tmp_path):
    X, y = problems.sparse_problem(26_000, 3000, 10, seed=0)
    saew_jax.fit(X[:22_000], y[:22_000]).save(tmp_path / "a")
    assert_same_model(saew_jax.load(tmp_path / "a").update(X[22_000:].toarray(), y[22_000:]), saew_jax.fit(X, y))


@pytest.mark.slow
def test_going_on_in_a_new_process(saved, tmp_path):
    X, y, _ = linear(5000, seed=1)
    np.savez(tmp_path / "more.npz", X=X, y=y)
    code = "import sys, numpy, saew_jax; saew_jax.load(sys.argv[1]).update(**numpy.load(sys.argv[2])).save(sys.argv[1])"
    python(code, saved, tmp_path / "more.npz")
    assert_same_model(saew_jax.load(saved), saew_jax.fit(*linear(4200)[:2]).update(X, y))


def test_a_loaded_model_never_solves_again(saved, monkeypatch):
    X, _, _ = linear(50, seed=1)
    expected = saew_jax.fit(*linear(4200)[:2])
    monkeypatch.setattr(feeding, "finished", None)
    for model in (saew_jax.load(saved), pickle.loads(pickle.dumps(saew_jax.load(saved)))):
        assert_same_model(model, expected)
        np.testing.assert_array_equal(model.predict(X), expected.predict(X))
        assert repr(model) == repr(expected)


def test_reading_a_model_imports_no_jax(saved, tmp_path):
    X, y, _ = linear(300)
    (tmp_path / "pickle").write_bytes(pickle.dumps([saew_jax.load(saved), SAEWRegressor().fit(X, y)]))
    np.savetxt(tmp_path / "X.csv", X[:3], delimiter=",", header=",".join(map("c{}".format, range(NARROW))), comments="")
    code = """import pickle, sys, numpy, saew_jax
from saew_jax._cli.main import main
for model in (saew_jax.load("model.saew"), *pickle.load(open("pickle", "rb"))):
    print(model.predict(numpy.zeros((1, 12))).round(1))
saew_jax.load("model.saew").save("again")
assert main(["predict", "model.saew", "X.csv"]) == main(["show", "model.saew", "--plot", "model.png"]) == 0
assert not {"jax", "jaxlib"} & set(sys.modules)"""
    assert python(code, cwd=tmp_path).split()[:4] == ["[2.]", "[2.]", "[2.]", "prediction"]
    assert (tmp_path / "again").read_bytes() == saved.read_bytes()


@pytest.mark.parametrize("kind", ["wide", "quantiles"])
def test_the_model_alone_is_small_and_holds_no_row(kind, tmp_path):
    X, y, _ = linear(4200, WIDE if kind == "wide" else NARROW)
    model = saew_jax.fit(X, y, **{} if kind == "wide" else {"loss": "quantile", "quantile": [0.9, 0.1]})
    model.save(tmp_path / "m", resumable=False)
    data, alone = (tmp_path / "m").read_bytes(), saew_jax.load(tmp_path / "m")
    assert len(data) < 10_000
    assert not any(value.tobytes() in data for value in (*X[-1], *X[0], y[-1], y[0]))
    assert_same_model(alone, model)
    np.testing.assert_array_equal(alone.predict(X), model.predict(X))
    for each in (alone, pickle.loads(pickle.dumps(alone))):
        with pytest.raises(ValueError, match=r"model alone.*resumable=False"):
            each.update(X, y)


def test_the_map_names_every_array_and_no_other(saved):
    with zipfile.ZipFile(saved) as archive:
        found = {name.removesuffix(".npy") for name in archive.namelist()} - {"header.json"}
    rows = names.ROWS | names.DENSE
    folders = {"model/": names.HISTORY, "state/": names.STREAM, "state/0/": names.HEAD}
    folders |= {names.PENDING: rows, names.SAMPLE: rows | names.HELD}
    mapped = {folder + name for folder, names in folders.items() for name in names}
    assert found == {*names.MODEL, *(name for name in mapped if name != "state/vocabulary")}


def test_version_2_predicts_as_saved_and_goes_on():
    """The file was fitted on linear(4200). Once released, it must never be rewritten."""
    model, (X, y, theta) = saew_jax.load(FIXTURES / "v2.saew"), linear(5000, seed=1)
    np.testing.assert_allclose(model.predict(X[:5]), json.loads((FIXTURES / "v2.json").read_text()), rtol=1e-14)
    np.testing.assert_allclose(model.update(X, y).coef, theta, atol=0.005)


def test_a_full_disk_leaves_the_last_file(saved, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    before = saved.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        saew_jax.fit(*linear(20)[:2]).save(saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


@pytest.mark.slow
def test_a_kill_in_mid_write_leaves_the_last_file(saved):
    before = saved.read_bytes()
    code = """import os, sys, numpy, saew_jax
numpy.lib.format.write_array = lambda *_, **__: os.kill(os.getpid(), 9)
saew_jax.fit([[1.0]], [1.0]).save(sys.argv[1])"""
    assert subprocess.run([sys.executable, "-c", code, saved]).returncode == -9
    assert saved.read_bytes() == before


def test_damage_is_never_misread(saved):
    data, expected, rng = saved.read_bytes(), pickle.dumps(saew_jax.load(saved)), np.random.default_rng(0)
    for damaged in (b"", b"a,b\n1,2\n", pickle.dumps([1]), data[:100], data[: len(data) // 2], data[:-5]):
        saved.write_bytes(damaged)
        with pytest.raises(ValueError, match="not a saew-jax model, or is truncated or corrupt"):
            saew_jax.load(saved)
    for at in (*rng.integers(len(data), size=100), *rng.integers(len(data) - 5000, len(data), size=100)):
        saved.write_bytes(data[:at] + bytes([data[at] ^ 0x55]) + data[at + 1 :])
        try:
            model = saew_jax.load(saved)
        except ValueError:
            continue
        assert pickle.dumps(model) == expected  # the byte was one that zip does not use


def rewrite(path, name, change):
    with zipfile.ZipFile(path) as archive:
        members = {member: archive.read(member) for member in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for member, data in members.items():
            archive.writestr(member, change(data) if member == name else data)


@pytest.mark.parametrize(
    ("change", "message"),
    [({"version": 5}, "version 5, newer"), ({"format": "x"}, "another format"), ({"dim": 10**9}, "corrupt")],
)
def test_foreign_headers(saved, change, message):
    rewrite(saved, "header.json", lambda data: json.dumps(json.loads(data) | change))
    with pytest.raises(ValueError, match=message):
        saew_jax.load(saved)


@pytest.mark.parametrize("name", ["model/columns", "model/slopes", *STATE_ARRAYS])
def test_an_array_of_the_wrong_shape_is_refused(saved, name):
    wrong = io.BytesIO()
    np.save(wrong, np.zeros(7))
    rewrite(saved, name + ".npy", lambda _: wrong.getvalue())
    with pytest.raises(ValueError, match="corrupt"):
        saew_jax.load(saved).update(*linear(5)[:2])


@pytest.mark.parametrize("name", ["pending/X.npy", "state/origin.npy", "model/slopes.npy"])
def test_huge_claims_are_refused(saved, name):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": (10**12,)})
    rewrite(saved, name, lambda _: header.getvalue())
    with pytest.raises(ValueError, match="claims shape"):
        saew_jax.load(saved)


def test_long_pages_do_not_depend_on_the_calls_or_on_saving(tmp_path):
    X, y, _ = linear(2**19 + 40_000)
    cut = 2**19 + 30_000
    saew_jax.fit((X[k : k + 10_000][: cut - k], y[k : k + 10_000][: cut - k]) for k in range(0, cut, 10_000)).save(
        tmp_path / "m"
    )
    assert_same_model(saew_jax.load(tmp_path / "m").update(X[cut:], y[cut:]), saew_jax.fit(X, y))
