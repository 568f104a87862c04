"""Which files the arguments stand for: those of a glob, a folder or a zip archive."""

import contextlib
import glob
import os
import re
import sys
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import PurePath
from urllib.parse import unquote

from saew_jax._text import listed

from . import notices
from .inputs import Input

_PACKED = r"(\.(gz|bz2|xz|zst|zstd|zip))?$"
# In a folder or an archive, the first of these that any name matches picks the data from its descriptions.
_DATA = (
    rf"(?i)\.(csv|tsv|tab|psv|parquet|parq|pq|svm|svmlight|libsvm){_PACKED}",
    rf"(?i)\.(data|dat|xlsx|xlsm|xls|ods){_PACKED}",
    r"(?i)(^|/)(?!readme|licen[cs]e)[^/]*(?<!\.md)(?<!\.pdf)(?<!\.names)(?<!\.json)$",
)
_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"


def paths(arguments: Sequence[str]) -> dict[str, dict[str, str]]:
    """Each file, with the columns that the names of its folders give, as in `year=2024/part-0.parquet`."""
    found: dict[str, dict[str, str]] = {}
    for argument in arguments:
        is_literal = argument == "-" or os.path.exists(argument)
        if not (matches := [argument] if is_literal else sorted(glob.glob(argument, recursive=True), key=_natural)):
            raise FileNotFoundError(f"There is no file {argument!r}.")
        for path in matches:
            found |= _in_folder(path) if os.path.isdir(path) else {path: {}}
    if "-" in found and len(found) > 1:
        raise ValueError("Standard input cannot go with other files.")
    return found


def _in_folder(folder: str) -> dict[str, dict[str, str]]:
    names = (os.path.join(root, name) for root, _, names in os.walk(folder) for name in names)
    chosen = _data([PurePath(name).relative_to(folder).as_posix() for name in names], f"The folder {folder!r}")
    keys = (dict(part.split("=", 1) for part in name.split("/")[:-1] if "=" in part) for name in chosen)
    return {
        os.path.join(folder, name): {unquote(key): unquote(value).replace(_NO_VALUE, "") for key, value in each.items()}
        for name, each in zip(chosen, keys, strict=True)
    }


def _data(names: list[str], holder: str) -> list[str]:
    visible = sorted((name for name in names if not re.search(r"(^|/)([._]|~\$)|/$", name)), key=_natural)
    chosen = next(filter(None, ([name for name in visible if re.search(kind, name)] for kind in _DATA)), None)
    if not chosen:
        raise ValueError(f"{holder} holds no data file.")
    if others := sorted(set(visible) - set(chosen)):
        notices.tell(f"{holder} has other files, which are left out: {listed(others)}.")
    return chosen


def _natural(name: str) -> list[str | int]:
    """So that part 10 follows part 9."""
    return [int(piece) if index % 2 else piece for index, piece in enumerate(re.split(r"(\d+)", name))]


def is_regular(path: str) -> bool:
    return path != "-" and os.path.isfile(path)


def opened(path: str, stack: contextlib.ExitStack) -> Input:
    file = sys.stdin.buffer if path == "-" else stack.enter_context(open(path, "rb"))  # noqa: SIM115
    return Input(path, file, path != "-" and file.seekable(), stack)


def is_workbook(source: Input) -> bool:
    if not source.head.startswith(b"PK\x03\x04"):
        return source.head.startswith(b"\xd0\xcf\x11\xe0")
    return not {"[Content_Types].xml", "mimetype"}.isdisjoint(_archive(source).namelist())


def members(source: Input, wanted: str | None, stack: contextlib.ExitStack) -> Iterator[Input]:
    """The data files of a zip archive, or else the file itself."""
    if not source.head.startswith(b"PK\x03\x04") or is_workbook(source):
        yield source
        return
    archive = _archive(source)
    names = [name for name in archive.namelist() if wanted in (None, name, PurePath(name).name)]
    if not names:
        raise ValueError(f"The archive has no --member {wanted!r}. It has {listed(archive.namelist())}.")
    names = names if wanted else _data(names, "The archive")
    if len(names) > 1:
        notices.tell(f"The archive is read as one table of {listed(names)}. --member picks one.")
    for name in names:
        try:
            member = Input(f"{source.name}/{name}", archive.open(name), True, stack)
        except (RuntimeError, zipfile.BadZipFile) as error:  # a password, or an unknown method
            raise ValueError(f"The zip archive cannot be read: {error}. Unpack it.") from None
        yield from members(member, None, stack)


def _archive(source: Input) -> zipfile.ZipFile:
    try:
        return zipfile.ZipFile(source.whole())
    except zipfile.BadZipFile:
        raise ValueError("The zip archive or spreadsheet is truncated or corrupt.") from None
