"""What is to be calibrated: the keys of an experiment's file."""

from collections.abc import Mapping
from pathlib import Path, PurePath
from typing import Annotated, Any, Literal

from pydantic import Field, StrictStr, field_validator

from qrbench.files.model_file import toml
from qrbench.files.model_file.schema import Count, Index, Positive, Table, place, validate


class Parameter(Table):
    guess: Positive
    kind: Literal["variance", "sd", "length"]


class Experiment(Table):
    parameters: Annotated[dict[StrictStr, Parameter], Field(min_length=1)]
    command: Annotated[list[StrictStr], Field(min_length=1)] | None = None
    departures: StrictStr = "departures.csv"
    period: Positive | None = None
    cycle: Any = None  # as `diagnose` takes it, and checks it
    spin_up: Index | None = None
    timeout: Positive | None = None
    max_runs: Count | None = None
    seed: Index = 0

    @field_validator("command", mode="before")
    @classmethod
    def _check_command(cls, command: Any) -> Any:
        if isinstance(command, str):
            raise ValueError('give a list, such as ["python", "system.py", "{folder}"]: no shell is used.')
        if isinstance(command, list) and not any("{folder}" in str(word) for word in command):
            raise ValueError("no argument holds {folder}, so the program could not find its request.")
        if isinstance(command, list) and any("\0" in str(word) for word in command):
            raise ValueError("an argument holds a null character.")
        return command

    @field_validator("departures")
    @classmethod
    def _check_pattern(cls, pattern: str) -> str:
        path = PurePath(pattern.removeprefix("{folder}/"))
        if path.anchor or ".." in path.parts or not path.parts or "\0" in pattern:
            raise ValueError('give a name or a pattern inside a run\'s folder, such as "*/obs_seq.final".')
        return str(path)


def read_experiment(path: Path | None, changes: Mapping[str, Any]) -> Experiment:
    """The file's keys, if there is one, with those of `changes` that are not None."""
    given = {key: value for key, value in changes.items() if value is not None}
    if path is None:
        return validate(Experiment, given)
    keys = toml.parse(toml.read_text(path), str(path))
    with place(str(path)):
        return validate(Experiment, keys | given)
