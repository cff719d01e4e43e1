"""Choose the reader: by type for objects, and for files by content, whatever their extension."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from qrbench.errors import InputError
from qrbench.files.netcdf import MARKS
from qrbench.files.observations import arrays, limits, netcdf
from qrbench.files.observations.assemble import assemble
from qrbench.files.observations.series import Observations
from qrbench.files.observations.spreadsheet import read_workbook
from qrbench.files.observations.table import ReadOptions, Table
from qrbench.files.observations.text import read_text

_IN_MEMORY = "observations"
_UNREAD = {
    b"\xd0\xcf\x11\xe0": "an old (.xls) or encrypted Excel file. Save it as xlsx or CSV",
    b"\x1f\x8b": "compressed with gzip. Unpack it first",
    b"PAR1": "a Parquet file. Save it as CSV, or pass the DataFrame to qrbench.estimate",
}


def read_observations(data: Any, options: ReadOptions | None = None) -> Observations:
    """Read a path, an array, a masked array, a dict of columns, or a pandas or xarray object."""
    options = options or ReadOptions()
    if isinstance(data, str | os.PathLike):
        table = _read_file(Path(data), options)
    elif isinstance(data, pd.DataFrame | pd.Series):
        table = arrays.from_frame(_IN_MEMORY, data)
    elif type(data).__module__.startswith("xarray.") and (
        hasattr(data, "data_vars") or (hasattr(data, "to_dataset") and 1 <= data.ndim <= 2)
    ):
        table = netcdf.from_xarray(_IN_MEMORY, data, options)
    elif isinstance(data, Mapping):
        table = arrays.from_mapping(_IN_MEMORY, data)
    else:
        table = arrays.from_array(_IN_MEMORY, data)
    return assemble(table, options)


def _read_file(path: Path, options: ReadOptions) -> Table:
    source = str(path)
    try:
        with path.open("rb") as file:
            start = file.read(8)
            # These two are read in part, so their limit is on the values taken and not on the file.
            if start.startswith(b"\x93NUMPY"):
                return arrays.read_npy(source, path)
            if start.startswith(MARKS):
                return netcdf.read_netcdf(source, path, options)
            limits.check_bytes(source, os.fstat(file.fileno()).st_size)
            if start.startswith(b"PK\x03\x04"):
                return read_workbook(source, path, options)
            for mark, kind in _UNREAD.items():
                if start.startswith(mark):
                    raise InputError(f"{source}: this is {kind}.", code="unsupported")
            data = bytearray(start)
            while block := file.read(1 << 20):  # a pipe has no size to check beforehand
                data += block
                limits.check_bytes(source, len(data))
    except OSError as error:
        raise InputError(f"{source}: cannot be read: {error.strerror or error}.", code="unreadable") from None
    return read_text(source, bytes(data), options)
