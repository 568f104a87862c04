"""Arguments and exit codes. Nothing heavy is imported until a command runs."""

import argparse
import contextlib
import csv
import gc
import io
import os
import sys
from collections.abc import Sequence
from importlib.abc import MetaPathFinder

from saew_jax import __version__, _extras
from saew_jax import _text as text
from saew_jax._losses import LOSSES

from ..files import notices
from . import interrupts

# Imports make many objects and no garbage. Python's usual threshold is 700.
_OBJECTS_PER_COLLECTION = 50_000
_FILES = "CSV or other text, Parquet, a spreadsheet or svmlight, packed or not; a folder or glob; - for standard input"


def _count(value: str) -> int:
    if not value.isdecimal():
        raise argparse.ArgumentTypeError(f"expected a whole number, at least 0, got {value!r}")
    return int(value)


def _names(value: str) -> list[str]:
    return [" ".join(name.split()) for name in next(csv.reader([value]), [])]


def _levels(value: str) -> list[float]:
    try:
        return [float(level) for level in value.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected levels such as 0.1,0.5,0.9, got {value!r}") from None


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="saew", description="Sparse linear models in one pass over a file.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"saew {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    fit, update, predict, show = (
        commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        for name, summary in (
            ("fit", "Learn a model from a file."),
            ("update", "Teach a saved model more rows. Its file is replaced only once all are learned."),
            ("predict", "Write a prediction for each row of a file, as CSV on standard output."),
            ("show", "Describe a saved model."),
        )
    )
    for command in (update, predict, show):
        command.add_argument("model", metavar="MODEL", help="a file written by `saew fit --out`")
    for command in (fit, update, predict):
        command.add_argument("files", metavar="FILE", nargs="+", help=_FILES)
        command.add_argument("--offset", metavar="COLUMN", help="added to the prediction: for counts, log(exposure)")

    for add in (fit.add_argument, update.add_argument):
        add("--target", metavar="COLUMN", action="append", help="to predict, by name or number from 1; may be repeated")
        add("--weight", metavar="COLUMN", help="the column of relative row weights")
        add("--counts", metavar="COLUMN", help="the column that says how many observations each row stands for")
    update.add_argument("--out", metavar="NEW", help="save the model here, and leave MODEL as it is")

    add = fit.add_argument
    add("--out", metavar="MODEL", help="save the model here")
    add("--model-only", action="store_true", help="save a small file that holds no row, and cannot learn more")
    add("--loss", choices=list(LOSSES), help="default: square, or what --quantile or --power implies")
    add("--power", metavar="P", type=float, help="of the Tweedie loss, from 1 to 2 (default: 1.5)")
    add("--quantile", metavar="LEVELS", type=_levels, action="extend", help="such as 0.8, or 0.1,0.5,0.9")
    add("--positive", metavar="LABEL", help="the class whose probability the logistic loss predicts")
    add("--keep", metavar="COLUMN", action="append", default=[], help="always use this column, unshrunk")
    add("--nonnegative", action="store_true", help="allow no negative coefficient")
    add("--no-intercept", action="store_true", help="predict zero where all columns are zero")
    add("--max-features", metavar="N", type=int, help="use at most N features")
    add("--half-life", metavar="ROWS", type=float, help="halve the weight of a row every ROWS rows")
    add("--holdout", metavar="ROWS", type=float, help="test on the last ROWS rows, or on that share if below 1")
    add("--holdout-seed", metavar="N", type=_count, help="hold out random rows in place of the last, with this seed")
    add("--cluster", metavar="COLUMN", help="--inference for rows that depend on those with the same label here")
    add("--max-lag", metavar="N", type=_count, help="--inference for rows that depend on those up to N before")
    add("--scheduler", metavar="ADDRESS", help="read and learn the parts on this Dask cluster")
    add("--no-cache", action="store_true", help=argparse.SUPPRESS)  # released; the command has nothing to cache

    add = predict.add_argument
    add("--id", metavar="COLUMN", action="append", default=[], help="copy this column to the output")
    add("--labels", action="store_true", help="also write each row's likeliest class")
    for add in (update.add_argument, predict.add_argument):
        add("--first-index", type=int, choices=[0, 1], help="the svmlight index of the model's first column")

    add = fit.add_argument_group("columns (options may be repeated, or list names with commas)").add_argument
    add("--ignore", metavar="COLUMN", action="append", default=[], help="leave this column out")
    add("--text", metavar="COLUMN", action="append", default=[], help="make indicators of this column")
    add(
        "--numeric", metavar="COLUMN", action="append", default=[], help="read this column as numbers, or dates as days"
    )
    add("--calendar", metavar="COLUMN", action="append", default=[], help="expand dates into cycles and a trend")
    add("--max-levels", metavar="N", type=int, default=100, help="indicators per text column (default: 100)")

    add = fit.add_argument_group("curves and pairs (they take one more pass, to sample the file)").add_argument
    add("--curves", action="store_true", help="give each number a learned shape, if it bends")
    add("--curve", metavar="COLUMN", action="append", default=[], help="the same for this column alone")
    add("--pairs", action="store_true", help="find the interactions that matter")
    add("--pair", metavar="COLUMN", nargs=2, action="append", default=[], help="let these two columns interact")

    add = fit.add_argument_group("checkpoints").add_argument
    add("--checkpoint", metavar="PATH", help="default: MODEL.checkpoint; without --out, saew.checkpoint on Ctrl-C")
    add("--checkpoint-every", metavar="SECONDS", type=float, default=30, help="default: 30")
    add("--resume", action="store_true", help="go on from the checkpoint, given the same file and options")

    for command in (fit, update, show):
        command.add_argument("--json", action="store_true", help="print JSON instead of a table")
    for command in (fit, show):
        command.add_argument(
            "--inference", action="store_true", help="add standard errors, 95%% intervals, p-values and credible sets"
        )
        command.add_argument("--plot", metavar="IMAGE", help="draw the model in a .png, .svg or .pdf file")
    for command in (fit, update, predict):
        add = command.add_argument_group("reading (detected unless given)").add_argument
        add("--format", choices=["csv", "parquet", "svmlight"], help="csv stands for any delimited text")
        add("--delimiter", metavar="CHARACTER", help="such as ';', tab or space")
        add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
        add("--day-first", action="store_true", default=None, help="01/02/2024 is the first of February")
        add("--month-first", action="store_false", default=None, dest="day_first", help="it is the second of January")
        add("--encoding", metavar="NAME", help="such as cp1251")
        add(
            "--missing", metavar="WORD", action="append", default=[], help="one more word or number for a missing value"
        )
        add("--header", action=argparse.BooleanOptionalAction, help="whether the table starts with its names")
        add("--names", metavar="NAMES", type=_names, help="of all columns, such as size,town,price")
        add("--skip-rows", metavar="N", type=_count, help="leave out the first N lines")
        add("--sheet", metavar="NAME", help="of a spreadsheet (default: the largest)")
        add("--member", metavar="NAME", help="the file to read in a zip archive")
    # A command has the defaults of the options that it lacks, so that they can share a reader.
    parser.set_defaults(**vars(fit.parse_args(["-"])) | vars(predict.parse_args(["-", "-"])))
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # Predictions are data, and are UTF-8 like any CSV that is written for a program. A report is for the console.
        sys.stdout.reconfigure(encoding="utf-8" if options.command == "predict" else None, errors="backslashreplace")
    try:
        patience = interrupts.deferred() if options.command == "fit" else contextlib.nullcontext()
        with patience, notices.of_a_run(), _extras.needing("cli"):
            import pyarrow

            from . import commands

            try:
                getattr(commands, options.command)(options)
            except pyarrow.ArrowException as error:
                raise ValueError(f"The file cannot be read: {error}") from error
        sys.stdout.flush()
    except BrokenPipeError:
        # Whoever reads our output has had enough. Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt as interrupt:
        text.notice(str(interrupt) or "Interrupted.")
        return 130
    except (ValueError, OSError, MemoryError, FloatingPointError, ModuleNotFoundError) as error:
        text.notice(f"error: {notices.in_flags(str(error))}")
        return 1
    return 0


class _NoPandas(MetaPathFinder):
    """PyArrow imports pandas wherever it is installed, which takes as long as all the rest of `saew predict`."""

    def find_spec(self, name: str, *_: object) -> None:
        if name == "pandas":
            raise ModuleNotFoundError("The command does without pandas.", name=name)


def program() -> int:
    """`main` in a process of its own, where a small file is mostly start-up and shutdown."""
    if not any(argument.startswith("--scheduler") for argument in sys.argv):
        sys.meta_path.insert(0, _NoPandas())
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    try:
        return main()
    finally:
        gc.freeze()  # or the last collection visits every object of every module
