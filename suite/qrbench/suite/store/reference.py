"""The reference scores that ship with the package: a result folder in one file, without its arrays."""

import lzma
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from pathlib import Path

from qrbench.errors import InputError
from qrbench.suite.editions import LATEST
from qrbench.suite.seeds import is_drawn_after
from qrbench.suite.store.cells import Cell, plain
from qrbench.suite.store.files import read_bytes, replacing
from qrbench.suite.store.manifest import Manifest, Rivals
from qrbench.suite.store.results import current_cells
from qrbench.suite.tracks import TRACKS

SHIPPED = Path(__file__).with_name("reference.jsonl.xz")
_DIGITS = 5  # a hundredth of the least difference that decides a rank
_UNRANKED_COLUMNS = ("q_mean", "r_mean", "inflation", "repaired")


@dataclass(frozen=True)
class Reference:
    """Scores that a new method is ranked against: those of one seed, without sweeps."""

    manifest: Manifest
    cells: list[Cell]

    @classmethod
    def read(cls, source: str | Path) -> "Reference":
        """From "reference", which is the shipped file, from another such file, or from a result folder."""
        path = SHIPPED if source == "reference" else Path(source)
        if path.is_dir():
            return cls._of_folder(path)
        if not path.exists():
            cause = "This qrbench ships no reference scores" if path == SHIPPED else f"{path} does not exist"
            raise InputError(f"{cause}. Give --against a result folder.", code="no-reference")
        try:
            head, *lines = lzma.decompress(read_bytes(path)).decode().splitlines()
            reference = cls(Manifest.model_validate_json(head), list(map(Cell.parse, lines)))
        except (lzma.LZMAError, ValueError, KeyError):
            raise InputError(
                f"{path} is damaged, or holds no reference scores.", code="damaged-file"
            ) from None
        _check_edition(reference.manifest, path)
        return reference

    @classmethod
    def _of_folder(cls, folder: Path) -> "Reference":
        manifest = Manifest.read(folder)
        _check_edition(manifest, folder)
        manifest.series = {key: series for key, series in manifest.series.items() if not series.sweep}
        seeds = {series.seed for series in manifest.series.values()}
        if len(seeds) != 1:
            raise InputError(
                f"{folder}: a reference needs unswept runs of one seed, not of {len(seeds)}.",
                code="other-seed",
            )
        frozen = any(is_drawn_after(min(seeds), run.get("commit")) for run in manifest.provenance)
        whole = set(TRACKS["overall"].scenarios) <= {series.scenario for series in manifest.series.values()}
        manifest.rivals = Rivals(methods=list(manifest.methods), trial=not (frozen and whole))
        return cls(manifest, list(_lightened(current_cells(folder, manifest), manifest)))

    def write(self, path: Path = SHIPPED) -> None:
        lines = [self.manifest.model_dump_json(), *(cell.line for cell in self.cells)]
        with replacing(path) as file:
            file.write(lzma.compress("\n".join(lines).encode()))

    @property
    def seed(self) -> int:
        return next(iter(self.manifest.series.values())).seed

    @property
    def replicates(self) -> dict[str, int]:
        """By scenario."""
        counts: dict[str, int] = {}
        for cell in self.cells:
            scenario = self.manifest.series[cell.series].scenario
            counts[scenario] = max(counts.get(scenario, 0), cell.replicate + 1)
        return counts

    def part(self, scenarios: Collection[str], replicates: int | None) -> "Reference":
        """On these scenarios, and with at most so many replicates."""
        series = {key: each for key, each in self.manifest.series.items() if each.scenario in scenarios}
        described = {name: self.manifest.scenarios[name] for name in scenarios}
        return Reference(
            self.manifest.model_copy(update={"series": series, "scenarios": described}),
            [c for c in self.cells if c.series in series and (not replicates or c.replicate < replicates)],
        )


def _check_edition(manifest: Manifest, source: Path) -> None:
    if manifest.edition != LATEST:
        raise InputError(
            f"{source} is of edition {manifest.edition} of the protocol, but a reference is of {LATEST}.",
            code="other-edition",
        )


def _lightened(cells: Iterator[Cell], manifest: Manifest) -> Iterator[Cell]:
    for cell in cells:
        row = plain({key: value for key, value in cell.row.items() if key not in _UNRANKED_COLUMNS}, _DIGITS)
        shared = manifest.series[cell.series].method == "oracle" and "factors" in cell.details
        details = {"factors": cell.details["factors"]} if shared else {}
        yield Cell.of(cell.series, cell.replicate, cell.machine, row, {}, details)
