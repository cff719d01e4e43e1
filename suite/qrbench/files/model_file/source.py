"""A model file whose keys are valid, before it has met the data whose columns it may name."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from qrbench.errors import InputError
from qrbench.files.model_file import toml
from qrbench.files.model_file.functions import CLOCK_NAMES, Code, functions_of
from qrbench.files.model_file.model import ModelSpec
from qrbench.files.model_file.names import Known, column_of, names_in
from qrbench.files.model_file.schema import ModelFile, place, validate
from qrbench.systems.operators.keywords import required_by

_NAMED = {
    "model": ("F", "A", "offset", "inputs", "B", "G"),
    "observations": ("H", "offset", "inputs", "D", "errors"),
}


@dataclass(frozen=True)
class ModelSource:
    file: ModelFile
    origin: str
    code: Code

    @classmethod
    def from_dict(
        cls, tables: Mapping[str, Any], origin: str = "model", base_dir: str | Path | None = None
    ) -> "ModelSource":
        """From the tables of a model file. Matrices may be arrays, and functions may be given themselves."""
        with place(origin):
            if "truth" in tables:
                raise InputError(
                    "it has a [truth], so it is a scenario: run it with `qrbench run --scenario`.",
                    code="unsupported",
                )
            return cls(validate(ModelFile, tables), origin, Code(Path(base_dir) if base_dir else None))

    @classmethod
    def from_file(cls, path: str | Path) -> "ModelSource":
        """Python files that it names are found beside it, and run."""
        path = Path(path)
        return cls.from_dict(toml.parse(toml.read_text(path), str(path)), str(path), path.parent)

    @cached_property
    def arguments(self) -> dict[str, list[str]]:
        """By key, what each function asks for that is no parameter."""
        with place(self.origin):
            functions = functions_of(self.file.model, self.code) | functions_of(
                self.file.observations, self.code
            )
        given = self.file.parameters or {}
        return {key: [name for name in required_by(f) if name not in given] for key, f in functions.items()}

    @property
    def columns(self) -> list[str]:
        """Those of the data that it uses."""
        values = [getattr(getattr(self.file, table), key) for table, keys in _NAMED.items() for key in keys]
        values += [network.at for network in self.file.observations.networks or ()]
        names = [name for name in names_in(values) if name not in (self.file.parameters or {})]
        names += [name for each in self.arguments.values() for name in each if name not in CLOCK_NAMES]
        return list(dict.fromkeys(map(column_of, names)))

    @property
    def continuous(self) -> bool:
        """Whether rows may come at any times, with Q per unit of time."""
        return self.file.model.A is not None or "dt" in self.arguments.get("model.step", ())

    @property
    def sizes(self) -> tuple[int, int]:
        """The numbers of variables and of sensors as far as the file shows them, with nothing built."""
        model, seen = self.file.model, self.file.observations
        variables = [model.size or 0, 3 * math.prod(model.shape or [0])]
        variables += map(_rows, (model.F, model.A, self.file.prior.mean))
        return max(variables), max(_rows(seen.H), _rows(seen.variables))

    def spec(self, known: Known | None = None) -> ModelSpec:
        known = known and replace(known, continuous=self.continuous)
        with place(self.origin):
            spec = ModelSpec.build(self.file, self.origin, self.code, known)
            spec.require_prior()
        return spec


def _rows(value: Any) -> int:
    """Of a matrix, or of each in an array by row; the length of a list."""
    if isinstance(value, np.ndarray):
        return value.shape[-2:][0] if value.ndim else 0
    if not isinstance(value, list | tuple) or not value:
        return 0
    by_row = isinstance(value[0], list | tuple | np.ndarray) and any(map(_rows, value[0][:1]))
    return len(value[0] if by_row else value)
