"""Opening, checking and decoding a NetCDF file, for the readers of observations and of departures."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pandas as pd

from qrbench.errors import InputError

_CLASSIC = (b"CDF\x01", b"CDF\x02", b"CDF\x05")
MARKS = (*_CLASSIC, b"\x89HDF")
_TYPE_BYTES = dict(enumerate((1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8), start=1))


@contextmanager
def opened(source: str, path: Path) -> Iterator[Any]:
    """The file's dataset. Damage is an `InputError`, whether it shows now or while the dataset is read."""
    try:
        import netCDF4
    except ImportError:
        raise InputError(
            f"{source}: reading NetCDF needs: pip install 'qrbench[netcdf]'", code="not-installed"
        ) from None
    check_complete(source, path)
    try:
        with netCDF4.Dataset(path.resolve()) as dataset:
            yield dataset
    except InputError:
        raise
    except (OSError, RuntimeError, ValueError, LookupError, AttributeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{source}: the NetCDF file is cut or damaged ({cause}).", code="damaged") from None


def decoded(variable: Any, part: slice = slice(None)) -> np.ndarray:
    """Floats with NaN where missing, or strings. Text stored as characters loses its last dimension.

    netCDF4 applies _FillValue, missing_value, valid_range, scale_factor and add_offset.
    """
    values = variable[part]
    if values.dtype == "S1":
        values = np.ascontiguousarray(np.ma.filled(values, b" ")).view(f"S{values.shape[-1]}")[..., 0]
    if values.dtype.kind not in "OUS":
        return np.ma.filled(values.astype(float), np.nan)
    index, distinct = pd.factorize(np.asarray(values, object).ravel())
    words = (word.decode(errors="replace") if isinstance(word, bytes) else str(word) for word in distinct)
    return np.array([word.strip("\0 \t\r\n") for word in words], object)[index].reshape(values.shape)


def check_complete(source: str, path: Path) -> None:
    """Refuse a classic file that ends before its data do: the library reads what is absent as zeros."""
    size = path.stat().st_size
    with path.open("rb") as file:
        mark = file.read(4)
        if mark not in _CLASSIC:
            return
        try:
            needed = _Header(file, mark[3], size).end_of_data()
        except (EOFError, LookupError):
            raise InputError(
                f"{source}: the NetCDF file is damaged or cut short within its header.", code="damaged"
            ) from None
    if size < needed:
        raise InputError(
            f"{source}: the NetCDF file is cut short: it has {size:,} of the {needed:,} bytes that its "
            "header declares. Copy or download it again.",
            code="damaged",
        )


class _Header:
    def __init__(self, file: BinaryIO, version: int, size: int) -> None:
        self.file, self.size = file, size
        self.count_bytes, self.offset_bytes = 8 if version == 5 else 4, 4 if version == 1 else 8

    def end_of_data(self) -> int:
        records = self._number()
        lengths = [self._number() for _ in self._named_entries()]  # 0 marks the record dimension
        self._skip_attributes()
        ends, slabs = [0], []
        for _ in self._named_entries():
            shape = [lengths[self._number()] for _ in range(self._number())]
            self._skip_attributes()
            size = _TYPE_BYTES[self._number(4)] * math.prod(length or 1 for length in shape)
            self._number()  # the size again, but capped for large variables
            begin = self._number(self.offset_bytes)
            if shape[:1] == [0]:
                slabs.append((begin, size))
            else:
                ends.append(begin + size)
        # A record holds a slab of each record variable, padded to four bytes unless it is the only one.
        stride = slabs[0][1] if len(slabs) == 1 else sum(size + -size % 4 for _, size in slabs)
        if 0 < records < 256**self.count_bytes - 1:  # all ones: a stream, of undeclared length
            ends += [begin + (records - 1) * stride + size for begin, size in slabs]
        return max(ends)

    def _number(self, width: int = 0) -> int:
        width = width or self.count_bytes
        data = self.file.read(width)
        if len(data) < width:
            raise EOFError
        return int.from_bytes(data, "big")

    def _skip(self, size: int) -> None:
        if self.file.tell() + size > self.size:
            raise EOFError
        self.file.seek(size + -size % 4, 1)

    def _named_entries(self) -> Iterator[None]:
        """Stop after the name of each entry of a list."""
        self._number(4)  # the list's tag
        for _ in range(self._number()):
            self._skip(self._number())
            yield

    def _skip_attributes(self) -> None:
        for _ in self._named_entries():
            self._skip(_TYPE_BYTES[self._number(4)] * self._number())
