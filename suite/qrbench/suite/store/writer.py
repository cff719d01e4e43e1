"""Writing to a result folder: one writer at a time, and nothing finished is ever lost."""

import shutil
import time
import warnings
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from qrbench.errors import Coded, InputError, counted
from qrbench.suite.editions import chosen_edition
from qrbench.suite.store.cells import Cell
from qrbench.suite.store.manifest import MANIFEST, DamagedManifestError, Manifest
from qrbench.suite.store.packs import Contents, Pack
from qrbench.suite.store.results import edition_of
from qrbench.suite.store.retired import RETIRED, add_retired, causes, content, read_rows
from qrbench.suite.store.table import SCORES, UNFINISHED, columns_of, current, row_of, write_rows

# A killed process loses nothing that it has written; syncing is against a power cut, and is slow.
_SECONDS_BETWEEN_SYNCS = 1.0
_NO_CELL = f"{SCORES} had the only copy: cells or the manifest were lost, or the table was edited"


class Store:
    """A locked result folder. Change `manifest`, call `save_manifest`, then `add` cells of its series."""

    def __init__(self, folder: Path, edition: int | None = None) -> None:
        self.folder = folder
        edition = chosen_edition(edition, edition_of(folder), folder)
        self.manifest = self._read_manifest()
        self.manifest.edition = edition
        self._on_disk = self.manifest.model_copy(deep=True)
        self._retired: set[int] = set()
        self._saved = False
        self._synced = 0.0

    @classmethod
    @contextmanager
    def open(cls, folder: Path, edition: int | None = None) -> Iterator["Store"]:
        """Lock a folder of this edition. On leaving, pack the new cells and bring scores.csv up to date."""
        if folder.exists() and not folder.is_dir():
            raise InputError(f"{folder} is a file, not a result folder.")
        with _explaining(folder):
            folder.mkdir(parents=True, exist_ok=True)
            lock = FileLock(folder / ".lock")
            try:
                lock.acquire(timeout=0)
            except Timeout:
                raise InputError(
                    f"{folder} is in use by another qrbench run. Wait for it to end, or choose another "
                    "--out and join the two with `qrbench merge`.",
                    code="folder-in-use",
                ) from None
        try:
            store = cls(folder, edition)
            try:
                yield store
            except BaseException:
                with suppress(InputError):  # such as the same full disk: the first error is the one to show
                    store._finish(pack=False)
                raise
            store._finish(pack=True)
        finally:
            lock.release()

    def save_manifest(self) -> None:
        """The rows of series that it no longer has go to retired.csv first."""
        before, why = self._on_disk, causes(self._on_disk, self.manifest)
        columns = dict.fromkeys(columns_of(before))
        with _explaining(self.folder):
            cells = (cell for cell in self.cells() if cell.series in why) if why else ()
            leaving: list[tuple[Mapping[str, Any], str]] = [
                (columns | row_of(cell, before), why[cell.series]) for cell in cells
            ]
            self._retire(leaving)
            self.manifest.write(self.folder)
            (self.folder / "cells").mkdir(exist_ok=True)
        self._on_disk, self._saved = self.manifest.model_copy(deep=True), True
        if leaving:
            self._finish(pack=False)

    def carry_over(self, moves: Mapping[str, str]) -> None:
        """Give current series other keys, with their cells: nothing is retired."""
        if not moves:
            return
        for manifest in (self.manifest, self._on_disk):
            manifest.series = {moves.get(key, key): series for key, series in manifest.series.items()}
        self._on_disk.scenarios = self.manifest.model_copy(deep=True).scenarios
        for cell in self.cells():
            if cell.series in moves:
                self.add(cell.in_series(moves[cell.series]))

    def add(self, cell: Cell) -> None:
        sync = time.monotonic() - self._synced > _SECONDS_BETWEEN_SYNCS
        with _explaining(self.folder):
            Pack.holding(self.folder, self.manifest.series[cell.series], cell.replicate).append(cell, sync)
        if sync:
            self._synced = time.monotonic()

    def cells(self) -> Iterator[Cell]:
        """Every stored cell, current or not."""
        for pack in Pack.all(self.folder):
            with _explaining(self.folder):
                contents = self._read(pack)
            yield from contents.cells.values()

    def _read(self, pack: Pack) -> Contents:
        contents = pack.read()
        if contents.damaged:
            for path in contents.damaged:
                self._set_aside(path, "The cells that it lost count as missing.")
            pack.rewrite(contents)
        return contents

    def _read_manifest(self) -> Manifest:
        has_cells = bool(Pack.all(self.folder))
        if not (self.folder / MANIFEST).exists():
            if (self.folder / SCORES).exists() and not has_cells:
                raise InputError(
                    f"{self.folder / SCORES} is not from qrbench, or is all that is left of a result folder. "
                    "Choose another --out.",
                    code="foreign-file",
                )
            return Manifest()
        try:
            return Manifest.read(self.folder)
        except DamagedManifestError:
            if not has_cells:
                raise InputError(
                    f"{self.folder / MANIFEST} is damaged or not from qrbench. Choose another --out.",
                    code="foreign-file",
                ) from None
            with _explaining(self.folder):
                self._set_aside(self.folder / MANIFEST, "Stored cells return as their commands are repeated.")
            return Manifest()

    def _set_aside(self, path: Path, consequence: str) -> None:
        """Copy a damaged file, with the scores from before the damage."""
        shelf = self.folder / "damaged" / time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
        shelf.mkdir(parents=True, exist_ok=True)
        for kept in (path, self.folder / SCORES):
            if kept.exists():
                shutil.copyfile(kept, shelf / kept.name)
        warnings.warn(
            Coded("damaged-file", f"{path} is damaged; a copy is in {shelf}. {consequence}"), stacklevel=2
        )

    def _retire(self, leaving: list[tuple[Mapping[str, Any], str]]) -> None:
        if not leaving:
            return
        add_retired(self.folder, leaving)
        self._retired.update(content(row) for row, _ in leaving)
        for cause, count in Counter(cause for _, cause in leaving).items():
            warnings.warn(
                Coded(
                    "rows-retired", f"Retired {counted(count, 'row')} to {self.folder / RETIRED}, as {cause}."
                ),
                stacklevel=2,
            )

    def _finish(self, pack: bool) -> None:
        def rows() -> Iterator[dict[str, Any]]:
            kept = set(self._retired)
            for each in Pack.all(self.folder):
                contents = self._read(each)
                if pack and each.journal.exists():
                    each.rewrite(contents)
                for cell in current(contents.cells.values(), self.manifest):
                    row = row_of(cell, self.manifest)
                    kept.add(content(row))
                    yield row
            # The old table is still in place, and may have the only copy of a score.
            old = (row for row in read_rows(self.folder / SCORES) if row.get("status") not in UNFINISHED)
            self._retire([(row, _NO_CELL) for row in old if content(row) not in kept])

        if self._saved:
            with _explaining(self.folder):
                write_rows(self.folder / SCORES, columns_of(self.manifest), rows())


@contextmanager
def _explaining(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Cannot write to {folder}: {error.strerror or error}. The cells stored so far are kept: "
            "put that right, then repeat the command to resume.",
            code="cannot-write",
        ) from None
