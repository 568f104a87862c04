"""The package as users get it, its public surface, its layers, and the examples in its docs."""

import ast
import contextlib
import doctest
import graphlib
import importlib
import inspect
import io
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from cli_support import saew
from support import python

import saew_jax
from saew_jax._losses import LOSSES
from saew_jax._tables.command.main import main

ROOT = Path(__file__).parent.parent
SURFACE = {
    "": "Aggregation Backtest Calibrated Model Run aggregate backtest calibrate fit load scan sweep",
    **dict.fromkeys([".ar", ".auto", ".boa", ".eg", ".mlpoly", ".rda", ".saew"], "Params State init step"),
    ".glm": "Params State basis init merge step",
    ".ball": "BOA EG FOCUSED Params State Subroutine init lift step",
    ".bounds": "cumulative_risk gradient_bound l2_error risk square_loss_risk",
    ".losses": "logistic pinball square",
    ".optim": "auto ball eval_params rda saew",
    ".estimators": "SAEWClassifier SAEWPoissonRegressor SAEWQuantileRegressor SAEWRegressor SAEWTweedieRegressor",
    ".plot": "coefficients cumulative_losses curves errors expert_weights learning_curve sessions",
}


@pytest.mark.parametrize("name", SURFACE)
def test_public_names_stay_and_have_examples(name):
    module = importlib.import_module("saew_jax" + name)
    assert sorted(module.__all__) == SURFACE[name].split()
    assert [public for public in module.__all__ if ">>>" not in getattr(module, public).__doc__] == []


@pytest.mark.parametrize("name", SURFACE)
def test_docstrings_name_every_argument(name):
    module = importlib.import_module("saew_jax" + name)
    public = [getattr(module, each) for each in module.__all__]
    calls = [
        each
        for each in public
        if inspect.isfunction(each) or getattr(each, "__name__", "").startswith(("Params", "SAEW"))
    ]
    calls += [
        method
        for each in filter(inspect.isclass, public)
        for key, method in inspect.getmembers(each, inspect.isfunction)
        if key[0] != "_" and method.__module__.startswith("saew_jax") and not key.startswith("set_")
    ]
    for call in calls:
        described = re.findall(r"(?m)^    ([*\w, ]+):", inspect.getdoc(call).partition("Args:")[2].split(">>>")[0])
        assert set(inspect.signature(call).parameters) <= {"self", *re.findall(r"\w+", " ".join(described))}, call


def test_examples_import_what_they_use(tmp_path):
    """pytest runs them among their module's names, which a reader does not have."""
    for path in PACKAGE.rglob("*.py"):
        for index, text in enumerate(re.findall(r'(?ms)^ +>>> .*?(?=^ +""")', path.read_text())):
            code = "".join(example.source for example in doctest.DocTestParser().get_examples(text))
            (tmp_path / f"{path.stem}{index}.py").write_text(code)
    assert len(list(tmp_path.iterdir())) > 70
    subprocess.run([sys.executable, "-m", "ruff", "check", "--select", "F821", tmp_path], check=True)


def test_one_version_everywhere(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["--version"])
    assert capsys.readouterr().out == f"saew {saew_jax.__version__}\n"
    assert f"\nversion: {saew_jax.__version__}\n" in (ROOT / "CITATION.cff").read_text()


def test_the_reference_has_every_public_name():
    pages = "".join(page.read_text() for page in ROOT.glob("docs/api/*.rst"))
    assert set(re.findall(r"automodule:: saew_jax(\S+)", pages)) == set(SURFACE) - {""}
    assert sorted(re.findall(r"auto(?:function|class):: (\w+)", pages)) == SURFACE[""].split()


PACKAGE = Path(saew_jax.__file__).parent
TABLES = ["inputs", "terms", "engine", "storage", "learning", "cluster", "model", "files", "command"]
FOLDERS = [
    "_losses",
    "_bayes",
    "_algorithms",
    "_glm",
    "_drivers",
    "_ar",
    *(f"_tables/{name}" for name in TABLES),
    "_api",
]
MODULES = {path.relative_to(PACKAGE.parent).with_suffix("").parts: path for path in PACKAGE.rglob("*.py")}
MODULES = {name[:-1] if name[-1] == "__init__" else name: path for name, path in MODULES.items()}


def imported(path):
    """The package's own modules. Those inside functions count too."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and (node.level or node.module.startswith("saew_jax")):
            above = path.relative_to(PACKAGE.parent).parts[: -node.level] if node.level else ()
            base = (*above, *(node.module.split(".") if node.module else ()))
            yield from ((*base, each.name) if (*base, each.name) in MODULES else base for each in node.names)


def test_imports_point_up_the_folders():
    for rank, folder in enumerate(FOLDERS):
        for path in (PACKAGE / folder).rglob("*.py"):
            homes = {"/".join(name[1:depth]) for name in imported(path) for depth in (2, 3)}
            assert not homes & set(FOLDERS[rank + 1 :]), path


def test_no_imports_run_in_a_circle():
    graph = {name: set(imported(path)) for name, path in MODULES.items()}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(MODULES)


def test_the_architecture_page_lists_the_folders_and_the_tests_mirror_them():
    folders = (*PACKAGE.glob("*/__init__.py"), *PACKAGE.glob("_tables/*/__init__.py"))
    assert {path.parent.relative_to(PACKAGE).as_posix() for path in folders} == {"_tables", *FOLDERS}
    assert re.findall(r"(?m)^\| `(_[\w/]+)/`", (ROOT / "docs/architecture.md").read_text()) == FOLDERS
    assert all(any((ROOT / "tests" / folder.lstrip("_")).glob("test_*.py")) for folder in FOLDERS)


def tells_losses_apart(source):
    """Whether it compares with a loss's name, looks one up, or asks for a loss's class."""
    classes = {kind.__name__ for kind in LOSSES.values()} | {"AgainstRest", "Kinked"}

    def names_one(node):
        return any(
            (isinstance(each, ast.Constant) and each.value in set(LOSSES) - {"quantile"})  # an argument's name too
            or (isinstance(each, ast.Name) and each.id in classes)
            or (isinstance(each, ast.Attribute) and each.attr == "name" and "loss" in ast.unparse(each.value).lower())
            for each in ast.walk(node)
        )

    def tests(node):
        if isinstance(node, ast.Compare | ast.Match):
            return [node]
        if isinstance(node, ast.Subscript | ast.Dict):
            return [node.slice] if isinstance(node, ast.Subscript) else list(filter(None, node.keys))
        return node.args[1:] if isinstance(node, ast.Call) and ast.unparse(node.func) == "isinstance" else []

    return any(names_one(each) for node in ast.walk(ast.parse(source)) for each in tests(node))


def test_only_a_loss_knows_which_it_is():
    for source in (
        "x == 'huber'",
        "config.loss.name in names",
        "{'gamma': 2}",
        "isinstance(x, Poisson)",
        "f[Square.name]",
    ):
        assert tells_losses_apart(source), source
    for path in set(PACKAGE.rglob("*.py")) - set(PACKAGE.glob("_losses/*.py")):
        assert not tells_losses_apart(path.read_text()), path


def test_the_lowest_versions_that_are_tested_are_those_declared():
    declared = dict(re.findall(r'"([\w-]+)>=([\d.]+)"', (ROOT / "pyproject.toml").read_text()))
    tested = dict(re.findall(r"(?m)^([\w-]+)==([\d.]+)\.\*", (ROOT / "tests/lowest.txt").read_text()))
    assert f"pandas {tested.pop('pandas')}" in (ROOT / "docs/installing.md").read_text()
    assert tested == {name: declared[name] for name in tested}


def pip(*arguments):
    subprocess.run([sys.executable, "-m", "pip", *arguments, "-q", "--no-deps", "--no-build-isolation"], check=True)


@pytest.mark.parametrize("route", ["wheel", "git"])
@pytest.mark.slow
def test_installed_elsewhere_without_extras(route, tmp_path):
    if route == "wheel":
        pip("wheel", ROOT, "--wheel-dir", tmp_path)
    elif not (ROOT / ".git").exists():
        pytest.skip("not a git checkout")
    pip("install", next(tmp_path.glob("*.whl"), f"git+{ROOT.as_uri()}"), "--target", tmp_path / "site")
    code = """import sys
sys.modules.update(dict.fromkeys(["sklearn", "pandas", "polars", "pyarrow", "matplotlib"]))
import jax
before = dict(jax.config.values)
import saew_jax
print(saew_jax.__file__, round(saew_jax.fit([[k] for k in range(20)], range(0, 60, 3)).coef[0], 6))
assert {name: jax.config.values[name] for name in before} == before"""
    out = python(code, cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(tmp_path / "site")})
    assert out.split() == [str(tmp_path / "site/saew_jax/__init__.py"), "3.0"]
    first = next(code for language, code in blocks(ROOT / "README.md") if language == "python")
    assert "RMSE" in python(first, cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(tmp_path / "site")})
    assert (tmp_path / "site/saew_jax/py.typed").exists()


def blocks(path):
    return re.findall(r"(?ms)^```(python|sh)\n(.*?)^```", path.read_text())


NUMBER = r"(-?\d[\d,]*(?:\.\d+)?(?:e[-+]\d+)?)"
PAGES = [page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if blocks(page)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.usefixtures("in_tmp_path")
@pytest.mark.slow
def test_the_examples_of_a_page_run(page):
    namespace, printed = {}, ""
    for language, code in blocks(page):
        if language == "python":
            with contextlib.redirect_stdout(io.StringIO()) as out:
                exec(code, namespace)
            printed += out.getvalue()
        for program in re.findall(r'(?m)^python -c "(.*)"', code):
            exec(program, {})
        for command in re.findall(r"(?m)^saew ([^>#\n]*)", code):
            printed += saew(command).out
    for shown in re.findall(r"(?ms)^```text\n(.*?)^```", page.read_text()):
        assert is_printed(shown, printed), printed


def is_printed(shown, printed):
    """With the same words, and the same numbers to a thousandth, which leaves room for another processor's rounding."""
    parts = re.split(NUMBER, shown)
    pattern = r"\s*".join(
        NUMBER if k % 2 else r"\s+".join(map(re.escape, part.split())) for k, part in enumerate(parts)
    )
    wanted = pytest.approx([float(each.replace(",", "")) for each in parts[1::2]], rel=1e-3)
    return any(
        [float(each.replace(",", "")) for each in found.groups()] == wanted for found in re.finditer(pattern, printed)
    )


def test_a_documented_output_with_another_figure_is_not_printed():
    assert is_printed("RMSE:  1,029.5 MW", "first\nRMSE: 1,029.6 MW\nlast")
    assert not is_printed("RMSE: 29 MW", "RMSE: 31 MW") and not is_printed("lags: 1 2", "lags: 1 3")


@pytest.mark.slow
def test_the_demo_is_sparse_and_beats_its_baseline():
    out = python((ROOT / "examples/demand.py").read_text())
    kept, ours, naive = map(int, re.search(r"(?s)keeps (\d+) of 400.* (\d+) MW .* (\d+) MW", out).groups())
    assert kept < 40
    assert ours < naive / 3
