"""Definitions that installed scenarios had in earlier releases."""

from importlib.metadata import entry_points
from importlib.resources import files
from pathlib import Path

from qrbench.scenario import Scenario
from qrbench.spec import toml


def former_scenarios() -> list[Scenario]:
    """A scenario package keeps them as former/NAME.NUMBER.toml."""
    return [
        Scenario(path.stem.rpartition(".")[0], toml.read_text(path))
        for entry in entry_points(group="qrbench.scenarios")
        for path in sorted(Path(str(files(entry.module))).glob("former/*.*.toml"))
    ]
