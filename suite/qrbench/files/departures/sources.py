"""Choose the reader: by type for objects, and for files by content, whatever their names."""

import glob
import gzip
import os
import shutil
import tempfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from qrbench.errors import InputError
from qrbench.files.departures import gsi, ioda
from qrbench.files.departures.batch import Batch
from qrbench.files.departures.dart import read_dart
from qrbench.files.departures.netcdf import read_plain
from qrbench.files.departures.odb import OdbReader
from qrbench.files.departures.plain import frame_table, plain_batch, spare_columns
from qrbench.files.netcdf import MARKS, opened
from qrbench.files.observations.sources import _read_file
from qrbench.files.observations.table import ReadOptions

Source: TypeAlias = Path | pd.DataFrame


def find_sources(data: Any) -> list[Source]:
    """From a path, a glob, a DataFrame or a list of them. A file that is named twice counts once."""
    found: dict[object, Source] = {}
    for item in data if isinstance(data, list | tuple | Iterator) else [data]:
        if isinstance(item, pd.DataFrame):
            found[len(found)] = item
        elif isinstance(item, str | os.PathLike):
            names = [item] if Path(item).exists() else sorted(glob.glob(os.fspath(item), recursive=True))  # noqa: PTH207
            if not names:
                raise InputError(f"{item}: there is no such file.", code="no-such-file")
            found |= {Path(name).resolve(): Path(name) for name in names}
        else:
            raise InputError(f"Departures are paths, globs or DataFrames, not {type(item).__name__}.")
    if not found:
        raise InputError("No file of departures was given.")
    return list(found.values())


def read_departures(
    sources: Sequence[Source],
    wanted: Sequence[str] = (),
    series: Sequence[str] = (),
    options: ReadOptions | None = None,
) -> Iterator[tuple[int, Batch]]:
    """Each batch with its source's index. `wanted` and `series` name columns beyond the usual ones."""
    wanted, options = [*wanted, *series], options or ReadOptions()
    netcdf = _NetcdfReader([item for item in sources if isinstance(item, Path)])
    with closing(OdbReader()) as odb:
        for index, item in enumerate(sources):
            if isinstance(item, pd.DataFrame):
                yield index, plain_batch(frame_table("the DataFrame", item, wanted), wanted, series, options)
                continue
            source = str(item)
            with _unpacked(item) as (path, start):
                if start.lstrip().startswith(b"obs_sequence") or start[4:16] == b"obs_sequence":
                    batches = read_dart(source, path, wanted, binary=b"\0" in start[:4])
                elif start.startswith(b"\xff\xffODA"):
                    batches = odb.read(source, path, wanted)
                elif start.startswith(MARKS):
                    batches = netcdf.read(item, path, wanted)
                else:
                    batches = _plain(source, path, wanted, series, options)
                yield from ((index, batch) for batch in batches)


class _NetcdfReader:
    """Knows all the files, as one analysis may be spread over several."""

    def __init__(self, paths: list[Path]) -> None:
        self._paths, self._twins = paths, gsi.twins(paths)

    def read(self, item: Path, unpacked: Path, wanted: Sequence[str]) -> Iterator[Batch]:
        source = str(item)
        with opened(source, unpacked) as dataset:
            if ioda.is_ioda(dataset):
                yield from ioda.read_ioda(source, dataset, wanted, self._cycles.get(item))
            elif not gsi.is_gsi(dataset):
                yield from read_plain(source, dataset, wanted)
            elif twin := self._twins.get(item):
                with _unpacked(twin) as (path, _), opened(str(twin), path) as analysis:
                    yield from gsi.read_gsi(source, dataset, analysis, wanted)
            elif gsi.stage(item) == "ges":
                yield from gsi.read_gsi(source, dataset, None, wanted)
            elif item not in self._twins.values():
                raise InputError(
                    f"{source}: only its name tells whether a GSI file is of the background or the analysis. "
                    "Give a file with `ges` in its name, and if you have it, the same with `anl`.",
                    code="unpaired-files",
                )

    @cached_property
    def _cycles(self) -> dict[Path, Any]:
        windows = {}
        for item in self._paths if len(self._paths) > 1 else []:
            with suppress(InputError):  # which is raised when the file's turn comes
                if item.is_file():
                    with _unpacked(item) as (path, start):
                        if start.startswith(MARKS):
                            with opened(str(item), path) as dataset:
                                windows[item] = ioda.window(dataset)
        return ioda.shared_cycles({item: ends for item, ends in windows.items() if ends})


def find_series(item: Source, options: ReadOptions) -> list[str]:
    """The columns of a plain table that could be series for triple collocation."""
    if isinstance(item, pd.DataFrame):
        return spare_columns([str(name) for name in item])
    with suppress(InputError):
        return spare_columns(_read_file(item, options).names) if item.is_file() else []
    return []


def _plain(
    source: str, path: Path, wanted: Sequence[str], series: Sequence[str], options: ReadOptions
) -> Iterator[Batch]:
    try:
        table = _read_file(path, options)
    except InputError as error:
        message = str(error).replace(str(path), source).replace("qrbench.estimate", "qrbench.diagnose")
        raise InputError(
            message.replace("not text, xlsx", "not DART, ODB-2, text, xlsx"), code=error.code
        ) from None
    table.source = table.source.replace(str(path), source)
    yield plain_batch(table, wanted, series, options)


@contextmanager
def _unpacked(path: Path) -> Iterator[tuple[Path, bytes]]:
    """A file that can be read more than once, and its first bytes: a pipe or a gzip file is copied."""
    with tempfile.TemporaryDirectory() as folder:
        source = path
        try:
            if not path.is_file():
                with path.open("rb") as pipe, (path := Path(folder, "piped")).open("wb") as copy:
                    shutil.copyfileobj(pipe, copy)
            if _start(path).startswith(b"\x1f\x8b"):
                with gzip.open(path) as packed, (path := Path(folder, "unpacked")).open("wb") as copy:
                    shutil.copyfileobj(packed, copy)
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise InputError(
                f"{source}: the gzip file is cut or damaged ({error}).", code="damaged"
            ) from None
        except OSError as error:
            raise InputError(
                f"{source}: cannot be read: {error.strerror or error}.", code="unreadable"
            ) from None
        yield path, _start(path)


def _start(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(64)
