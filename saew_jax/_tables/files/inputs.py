"""The bytes of one file or pipe, unpacked."""

import bz2
import contextlib
import gzip
import io
import lzma
import re
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from typing import IO, Any

import pyarrow as pa

_HEAD = 2**16
_TAR = re.compile(rb"(?s).{257}ustar")


class _Borrowed(io.RawIOBase):
    """A stream with the bytes that were looked at put back. Closing it leaves the rest open."""

    def __init__(self, head: bytes, rest: Any) -> None:
        self._head, self._rest = io.BytesIO(head), rest

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        return self._head.readinto(buffer) or getattr(self._rest, "readinto1", self._rest.readinto)(buffer)


class _Streams(io.RawIOBase):
    """Packed streams, one after another. Python's own readers drop a later one, silently, if it fails at its start."""

    def __init__(self, start: Callable[[], Any], file: IO[bytes]) -> None:
        self._start, self._file, self._unpacker = start, file, start()

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        while True:
            packed = b""
            if self._unpacker.eof:
                packed = self._unpacker.unused_data.lstrip(b"\0")  # xz may pad its streams
                while not packed:
                    if not (more := self._file.read(_HEAD)):
                        return 0
                    packed = more.lstrip(b"\0")
                self._unpacker = self._start()
            elif self._unpacker.needs_input and not (packed := self._file.read(_HEAD)):
                raise EOFError("it ends in the middle of a stream")
            if data := self._unpacker.decompress(packed, len(buffer)):
                buffer[: len(data)] = data
                return len(data)


def _zstd(file: IO[bytes]) -> pa.NativeFile:
    return pa.CompressedInputStream(io.BufferedReader(_Borrowed(b"", file)), "zstd")


_PACKINGS: dict[str, tuple[bytes, Callable[[IO[bytes]], Any]]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh\d(1AY&SY|\x17rE8P)", lambda file: io.BufferedReader(_Streams(bz2.BZ2Decompressor, file))),
    "xz": (rb"\xfd7zXZ", lambda file: io.BufferedReader(_Streams(lzma.LZMADecompressor, file))),
    "zstd": (rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18", _zstd),
}


class Input:
    def __init__(self, name: str, file: IO[bytes], can_restart: bool, stack: contextlib.ExitStack) -> None:
        self.name, self.can_restart, self._file, self._stack = name, can_restart, file, stack
        self._packing: str | None = None
        self._look(file)
        self._packing = next((kind for kind, (mark, _) in _PACKINGS.items() if re.match(mark, self.head)), None)
        if self._packing:
            self._look(_PACKINGS[self._packing][1](self._rewound()))
        if _TAR.match(self.head):
            raise ValueError("The file is a tar archive. Unpack it, and name its folder.")

    def _look(self, stream: Any) -> None:
        with self._unpacking():
            self.head: bytes = stream.read(_HEAD)
        if not self.can_restart:
            self._file = io.BufferedReader(_Borrowed(self.head, stream))

    def _rewound(self) -> IO[bytes]:
        if self.can_restart:
            self._file.seek(0)
        return self._file

    def chunks(self, size: int) -> Iterator[bytes]:
        """From the start. The last one is empty."""
        stream = _PACKINGS[self._packing][1](self._rewound()) if self._packing and self.can_restart else self._rewound()
        while True:
            with self._unpacking():
                chunk = stream.read(size)
            yield chunk
            if not chunk:
                return

    def keep(self) -> None:
        """Allow several passes. Call it before the first."""
        if not self.can_restart:
            self.whole()

    def whole(self) -> IO[bytes]:
        """A file to seek in. A pipe or a packed file is copied to a temporary one."""
        if self._packing or not self.can_restart:
            copy = self._stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
            copy.writelines(self.chunks(_HEAD))
            self._file, self._packing, self.can_restart = copy, None, True
        return self._rewound()

    @contextlib.contextmanager
    def _unpacking(self) -> Iterator[None]:
        try:
            yield
        except (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
            if isinstance(error, OSError) and error.errno:
                raise
            raise ValueError(f"The {self._packing or 'zip'} data is truncated or corrupt: {error}") from None
