"""Processes that run this checkout or an earlier release, so that one run can measure both."""

import contextlib
import multiprocessing
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

LATEST = "ebf4d7a"  # the commit of 0.2.0
Caller = Callable[..., Any]
_ROOT = Path(__file__).parent.parent


@contextlib.contextmanager
def process(commit: str | None) -> Iterator[Caller]:
    """Gives `call(function, *arguments)`, which runs in a process whose `saew_jax` is that commit's, or this one."""
    with tempfile.TemporaryDirectory() as folder:
        if commit:
            archive = subprocess.run(["git", "archive", commit, "saew_jax"], cwd=_ROOT, check=True, capture_output=True)
            subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            sys.path.insert(0, folder)  # a process starts with its parent's path
            try:
                found = pool.submit(_package).result()
            finally:
                sys.path.remove(folder)
            if found.is_relative_to(folder) != bool(commit):
                raise RuntimeError(f"The process for {commit or 'this checkout'} imported {found}.")
            yield lambda function, *arguments: pool.submit(function, *arguments).result()


def share_accelerator() -> None:
    """Call it before JAX starts, or else the first process takes most of a GPU's memory."""
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


def _package() -> Path:
    import saew_jax

    return Path(saew_jax.__file__)
