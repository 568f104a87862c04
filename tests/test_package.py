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
from saew_jax._tables.command.main import main

ROOT = Path(__file__).parent.parent
SURFACE = {
    "": "Aggregation Backtest Calibrated Model Run aggregate backtest calibrate fit load scan sweep",
    **dict.fromkeys([".auto", ".boa", ".eg", ".mlpoly", ".rda", ".saew"], "Params State init step"),
    ".glm": "Params State init merge step",
    ".ball": "BOA EG FOCUSED Params State Subroutine init lift step",
    ".bounds": "cumulative_risk gradient_bound l2_error risk square_loss_risk",
    ".losses": "logistic pinball square",
    ".optim": "auto ball eval_params rda saew",
    ".estimators": "SAEWClassifier SAEWPoissonRegressor SAEWQuantileRegressor SAEWRegressor SAEWTweedieRegressor",
    ".plot": "coefficients cumulative_losses errors expert_weights learning_curve sessions",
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


FOLDERS = [
    "_losses",
    "_bayes",
    "_inference",
    "_algorithms",
    "_drivers",
    "_fit",
    "_data",
    "_storage",
    "_display",
    "_api",
    "_cli",
]
PACKAGE = Path(saew_jax.__file__).parent


def test_imports_point_up_the_folders():
    for rank, folder in enumerate(FOLDERS):
        for path in (PACKAGE / folder).rglob("*.py"):
            imports = [node for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.ImportFrom)]
            assert not {(node.module or "").split(".")[0] for node in imports} & set(FOLDERS[rank + 1 :]), path


def test_no_imports_run_in_a_circle():
    """Those inside functions count too."""
    modules = {path.with_suffix("").parts: path for path in PACKAGE.rglob("*.py")}
    modules = {name[:-1] if name[-1] == "__init__" else name: path for name, path in modules.items()}

    def imported(path):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level:
                base = (*path.parts[: -node.level], *(node.module.split(".") if node.module else ()))
                yield from ((*base, each.name) if (*base, each.name) in modules else base for each in node.names)

    graph = {name: set(imported(path)) for name, path in modules.items()}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(modules)


def test_the_architecture_page_lists_the_folders():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(FOLDERS)
    assert re.findall(r"(?m)^\| `(_\w+)/`", (ROOT / "docs/architecture.md").read_text()) == FOLDERS


def test_only_a_loss_knows_its_name():
    for path in set(PACKAGE.rglob("*.py")) - {*PACKAGE.glob("_losses/*.py"), PACKAGE / "_storage/version1.py"}:
        constants = {node.value for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.Constant)}
        assert not constants & {"square", "logistic"} or path == PACKAGE / "losses.py", path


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
        assert re.sub(r"[-\d.,e ]+", " ", shown) in re.sub(r"[-\d.,e ]+", " ", printed)


@pytest.mark.slow
def test_the_demo_is_sparse_and_beats_its_baseline():
    out = python((ROOT / "examples/demand.py").read_text())
    kept, ours, naive = map(int, re.search(r"(?s)keeps (\d+) of 400.* (\d+) MW .* (\d+) MW", out).groups())
    assert kept < 40
    assert ours < naive / 3
