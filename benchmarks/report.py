"""Timing, memory and Markdown tables."""

import argparse
import json
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

Part = Callable[..., Iterable[list[Any]]]


def table(title: str, header: list[str], rows: Iterable[list[Any]]) -> None:
    """Print each row as soon as it is measured."""
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{' --- |' * len(header)}")
    for row in rows:
        print(
            "| " + " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row) + " |",
            flush=True,
        )


def chosen_parts(
    parts: Mapping[Part, str], parser: argparse.ArgumentParser
) -> tuple[dict[Part, list[str]], argparse.Namespace]:
    """The parts that the command line names, or all, each with its table's header; and the other options."""
    parser.add_argument("parts", nargs="*", help=", ".join(part.__name__ for part in parts))
    options = parser.parse_args()
    names = options.parts or [part.__name__ for part in parts]
    return {part: header.split("|") for part, header in parts.items() if part.__name__ in names}, options


def main(parts: Mapping[Part, str], description: str | None) -> None:
    """For parts that take no options."""
    for part, header in chosen_parts(parts, argparse.ArgumentParser(description=description))[0].items():
        table(part.__name__, header, part())


def error(coef: ArrayLike, theta: np.ndarray) -> float:
    return float(np.log(np.sum((np.asarray(coef) - theta) ** 2)))


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = call()
    return time.perf_counter() - start, result


def race(calls: Mapping[str, Callable[[], Any]], repeats: int) -> dict[str, tuple[float, Any]]:
    """The median time and the result of each call, warm, taking turns so that all meet the same noise."""
    rounds = [{name: timed(call) for name, call in calls.items()} for _ in range(repeats + 1)][1:]
    return {name: (float(np.median([r[name][0] for r in rounds])), rounds[-1][name][1]) for name in calls}


def peak() -> float:
    """This process's memory in GB, on Linux."""
    with open("/proc/self/status") as status:
        return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) * 1024 / 1e9


def isolated(code: str, *arguments: Any) -> dict[str, Any]:
    """Run code in a new process, on Linux. Return the dict `found` that it fills, its peak `GB` and its `wall` time."""
    ending = """
peak = next(line for line in open('/proc/self/status') if line.startswith('VmHWM'))
print(json.dumps(found | {'GB': int(peak.split()[1]) * 1024 / 1e9}))"""
    command = [sys.executable, "-c", f"import json, sys, time\nfound = {{}}\n{code}{ending}", *map(str, arguments)]
    wall, out = timed(lambda: subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout)
    return json.loads(out.splitlines()[-1]) | {"wall": wall}
