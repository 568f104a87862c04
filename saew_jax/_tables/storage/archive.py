"""The container of a saved model: an uncompressed zip of one JSON header and named .npy arrays."""

import contextlib
import json
import math
import os
import secrets
import shutil
import zipfile
from collections.abc import Iterator, Mapping
from typing import IO, Any

import numpy as np

_HEADER = "header.json"


def destination(path: str | os.PathLike[str]) -> str:
    """Where a file written to `path` would land, if it can."""
    target = os.path.realpath(path)
    if not os.path.isdir(os.path.dirname(target)):
        raise FileNotFoundError(f"Cannot write {os.fspath(path)}: its folder does not exist.")
    if os.path.exists(target) and not os.path.isfile(target):
        raise OSError(f"Cannot write {os.fspath(path)}: it is not a regular file.")
    return target


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` once it is complete and on disk, or not at all."""
    target = destination(path)
    temporary = os.path.join(os.path.dirname(target), f".saew-{secrets.token_hex(6)}.tmp")
    try:
        with open(temporary, "xb") as file:
            if os.path.exists(target):
                shutil.copymode(target, temporary)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
        _sync(os.path.dirname(target))
    except OSError as error:
        raise type(error)(error.errno, error.strerror or str(error), os.fspath(path)) from None
    finally:
        with contextlib.suppress(FileNotFoundError):
            os.unlink(temporary)


def _sync(folder: str) -> None:
    """Or a power cut could undo the renaming, and not what follows it. Windows and some file systems cannot do it."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def write(file: IO[bytes], header: Mapping[str, object], arrays: Mapping[str, np.ndarray]) -> None:
    # ZipInfo's fixed date makes equal models equal files.
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_HEADER), json.dumps(header, allow_nan=False))
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(name + ".npy"), "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array, order="C"), (1, 0), allow_pickle=False)


class Archive:
    """Reads members only after checking that the file is large enough to hold them."""

    def __init__(self, file: IO[bytes]) -> None:
        size = file.seek(0, os.SEEK_END)
        self._zip = zipfile.ZipFile(file)
        members = self._zip.infolist()
        if any(member.compress_type != zipfile.ZIP_STORED for member in members):
            raise ValueError("it has compressed members")
        if sum(max(member.file_size, member.compress_size) for member in members) > size:
            raise ValueError("it claims more data than it holds")

    def header(self) -> Any:
        return json.loads(self._zip.read(_HEADER))

    def arrays(self) -> dict[str, np.ndarray]:
        names = (member.removesuffix(".npy") for member in self._zip.namelist() if member != _HEADER)
        return {name: self._array(name) for name in names}

    def _array(self, name: str) -> np.ndarray:
        info = self._zip.getinfo(name + ".npy")
        with self._zip.open(info) as member:
            if np.lib.format.read_magic(member) != (1, 0):
                raise ValueError(f"{name} is not in version 1.0 of the .npy format")
            shape, fortran, dtype = np.lib.format.read_array_header_1_0(member)
            if fortran or dtype.kind not in "bif":
                raise ValueError(f"{name} is not a plain array of numbers")
            if math.prod(shape) * dtype.itemsize != info.file_size - member.tell():
                raise ValueError(f"{name} claims shape {shape}, which is not the data that it holds")
            # Reading to the end checks the member's CRC.
            return np.frombuffer(member.read(), dtype).reshape(shape).astype(dtype.newbyteorder("="))
