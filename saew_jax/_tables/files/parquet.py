"""Parquet, through Arrow."""

import io
import zlib
from collections.abc import Collection, Iterator, Sequence
from typing import TYPE_CHECKING

import pyarrow as pa

from ..inputs import cells
from ..inputs.frames import stored_by_pandas
from ..inputs.words import tidy
from . import sources
from .inputs import Input
from .sources import Cells, Piece, Reading

if TYPE_CHECKING:
    from pyarrow import parquet


def looks_like(head: bytes) -> bool:
    return head.startswith(b"PAR1\x15") or head == b"PAR1"


class Parquet:
    def __init__(self, source: Input, decimal: str | None) -> None:
        from pyarrow import parquet

        self._file = parquet.ParquetFile(source.whole(), buffer_size=2**16, pre_buffer=False)
        schema, self.reading = self._file.schema_arrow, Reading(decimal=decimal)
        self.names = sources.checked_names([tidy(name) for name in schema.names])
        self.index, self.periods = (set(map(tidy, names)) for names in stored_by_pandas(schema))
        self._checksum = _checksum(self._file.metadata)

    def pieces(self) -> Iterator[Piece]:
        first = 1
        for batch in self._file.iter_batches(max(256, 2**19 // len(self.names)), use_threads=False):
            yield Piece(self._checksum, first, batch)
            first += len(batch)

    def parse(self, pieces: Sequence[Piece], plain: Collection[int], decimal: str) -> Cells:
        parts = zip(*(map(cells.simple, piece.data.columns) for piece in pieces), strict=True)
        return Cells(list(map(pa.concat_arrays, parts)), lambda row: f"row {pieces[0].first + row}")


def _checksum(metadata: "parquet.FileMetaData") -> int:
    """Checkpoints hold the first kind. It fails if a column's least or greatest date is one that Python lacks."""
    try:
        return zlib.crc32(repr(metadata.to_dict()).encode())
    except (ValueError, OverflowError):
        metadata.write_metadata_file(footer := io.BytesIO())
        return zlib.crc32(footer.getvalue())
