"""manifest.json: the format version, what was run, and which stored cells are current."""

import inspect
import json
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pydantic import BaseModel, ValidationError

from qrbench.errors import Coded, InputError
from qrbench.suite.editions import FIRST, LATEST, SECOND
from qrbench.suite.store.cells import plain
from qrbench.suite.store.files import digest, read_bytes, replacing

if TYPE_CHECKING:
    from qrbench.suite.scenario import Scenario
    from qrbench.toolkit.method import Method

FORMAT_VERSION = 1
MANIFEST = "manifest.json"


class DamagedManifestError(InputError):
    """The manifest cannot be read, though the cells may be sound."""


class Series(BaseModel, frozen=True):
    """The replicates of one method on one scenario, at one sweep point and seed."""

    scenario: str
    method: str
    seed: int
    sweep: dict[str, bool | int | float | str] = {}
    method_code: str = ""
    core_code: str = ""

    @property
    def place(self) -> tuple[object, ...]:
        """A folder shows one series in each place."""
        return self.scenario, self.method, self.seed, frozenset(self.sweep.items())

    @property
    def version(self) -> str:
        """What the contract's verdict is about: the method, with this code and these settings."""
        return f"{self.method} {self.method_code}"

    def key(self, scenario_fingerprint: str) -> str:
        """A hash of all that its scores depend on."""
        return digest([self.model_dump(), scenario_fingerprint])


class Verdict(BaseModel, frozen=True):
    """Of the contract, on one version of a method. Only the code "ok" lets it be ranked."""

    code: str
    reason: str
    timeout: float | None = None  # the limit that the checks ran into, if they did


class Rivals(BaseModel, frozen=True):
    """The methods whose rows were copied from a reference, and whether that was only a trial run."""

    methods: list[str]
    trial: bool


class Manifest(BaseModel):
    format_version: int = FORMAT_VERSION
    edition: int = LATEST
    columns: list[str] = []
    scenarios: dict[str, dict[str, Any]] = {}
    methods: dict[str, dict[str, Any]] = {}
    machines: dict[str, dict[str, Any]] = {}
    provenance: list[dict[str, Any]] = []
    contracts: dict[str, Verdict] = {}  # by a series' `version`
    rivals: Rivals | None = None
    series: dict[str, Series] = {}

    @classmethod
    def read(cls, folder: Path) -> "Manifest":
        path = folder / MANIFEST
        if not folder.is_dir():
            raise InputError(f"{folder}: no such result folder.", code="no-results")
        if not path.exists():
            raise InputError(f"{folder}: not a result folder, as it has no {MANIFEST}.", code="no-results")
        stored = read_bytes(path)
        try:
            content = json.loads(stored)
            version, edition = content["format_version"], content.get("edition", FIRST)
            if version <= FORMAT_VERSION and edition <= LATEST:
                manifest = cls.model_validate(content)
                return manifest if "edition" in content else manifest._as_released(folder)
        except (ValueError, KeyError, TypeError) as error:
            cause = "unexpected content" if isinstance(error, ValidationError | KeyError) else error
            raise DamagedManifestError(
                f"{path} is damaged ({cause}). Restore it, or repeat the `qrbench run` commands that made "
                "the folder: they reuse the stored cells.",
                code="damaged-file",
            ) from None
        if version <= FORMAT_VERSION:
            raise InputError(
                f"{path}: edition {edition} of the protocol is unknown here. Upgrade qrbench.",
                code="newer-format",
            )
        raise InputError(
            f"{path}: result format version {version} is newer than version {FORMAT_VERSION}, "
            "which this qrbench reads. Upgrade qrbench.",
            code="newer-format",
        )

    def _as_released(self, folder: Path) -> "Manifest":
        """qrbench 0.1.0 writes no edition, and drops that of a later folder to which it adds."""
        later = {name: entry for name, entry in self.scenarios.items() if "group" in entry}
        self.edition = SECOND if later else FIRST
        if later and (earlier := sorted(self.scenarios.keys() - later.keys())):
            warnings.warn(
                Coded(
                    "other-edition",
                    f"{folder}: {', '.join(earlier)} left out, as an earlier qrbench ran edition 1.",
                ),
                stacklevel=2,
            )
            self.scenarios = later
            self.series = {key: series for key, series in self.series.items() if series.scenario in later}
        return self

    def write(self, folder: Path) -> None:
        content = self.model_dump()
        # One line a series: there are thousands.
        series = ",\n".join(f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in content.pop("series").items())
        head = json.dumps(content, indent=1).removesuffix("\n}")
        with replacing(folder / MANIFEST, text=True) as file:
            file.write(f'{head},\n "series": {{\n{series}\n }}\n}}\n')

    @property
    def sweeps(self) -> list[str]:
        return sorted({key for series in self.series.values() for key in series.sweep})

    def add_columns(self, names: Iterable[str]) -> None:
        self.columns = list(dict.fromkeys([*self.columns, *names]))

    def adopt(self, series: dict[str, Series], scenarios: dict[str, Any], methods: dict[str, Any]) -> None:
        """Make these series current, and retire those that could not be ranked beside them."""
        places = {new.place for new in series.values()}
        redefined = {
            name
            for name, old in self.scenarios.items()
            if name in scenarios and old.get("fingerprint") != scenarios[name]["fingerprint"]
        }
        known_seeds = {(old.scenario, old.seed) for old in self.series.values()}
        reseeded = {new.scenario for new in series.values() if (new.scenario, new.seed) not in known_seeds}
        self.series = {
            key: old
            for key, old in self.series.items()
            if key in series or not (old.place in places or old.scenario in redefined | reseeded)
        } | series
        self.scenarios |= scenarios
        shown = {current.method for current in self.series.values()}
        self.methods = {name: entry for name, entry in (self.methods | methods).items() if name in shown}


def describe_scenario(scenario: "Scenario", edition: int = LATEST) -> dict[str, Any]:
    names = ("title", "description", "source", "tags", "drifts", "linear", "definition", "fingerprint")
    entry = {name: getattr(scenario, name) for name in names + ("group",) * (edition > FIRST)}
    if edition == LATEST:
        from qrbench.suite.scenario import scenarios

        # A user's file may have a built-in scenario's name, but cannot stand for it in a track.
        entry |= {
            "drawn": scenario.drawn,
            "real": scenario.real,
            "installed": scenario == scenarios().get(scenario.name),
        }
    return plain(entry)


def describe_method(method: "Method") -> dict[str, Any]:
    summary, remarks = method.summary(), inspect.cleandoc(method.__doc__ or "").partition("\n\n")[2]
    if summary.startswith(f"{type(method).__name__}("):  # a dataclass without a docstring gets its signature
        summary = ""
    names = (
        "family",
        "mark",
        "estimates",
        "online",
        "source",
        "source_read",
        "source_checked",
        "no_published_form",
        "needs",
        "tangent",
        "cost",
    )
    entry = {name: getattr(method, name) for name in names}
    return plain({**entry, "summary": summary, "remarks": remarks, "settings": method.settings()})
