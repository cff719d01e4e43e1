"""What each translation gives."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qrbench.errors import Coded
from qrbench.files.adapters.structures import described
from qrbench.files.model_file import Known, ModelSource, ModelSpec
from qrbench.files.model_file.functions import Code
from qrbench.files.model_file.schema import ModelFile, place, validate

Tables = dict[str, Any]


@dataclass(frozen=True)
class Translation(ModelSource):
    """Its `notes` say what was inferred and what is held."""

    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()
    on_rows: Callable[[Known], Tables] | None = None  # the tables that depend on the data
    stationary: np.ndarray | None = None  # the other package's choice of such variables
    own_data: np.ndarray | None = None  # the observations that the model was made with

    @classmethod
    def of(cls, tables: Tables, origin: str, notes: Sequence[str] = (), **fields: Any) -> "Translation":
        inferred = f"From {origin}, Q is {described(tables['Q'])}; R is {described(tables['R'])}."
        return cls(validate(ModelFile, tables), origin, Code(None), [inferred, *notes], **fields)

    def spec(self, known: Known | None = None) -> ModelSpec:
        file = self.file
        if known is not None and self.on_rows is not None:
            known = replace(known, continuous=False)
            with place(self.origin):
                file = validate(ModelFile, dict(file) | self.on_rows(known))
        return replace(ModelSource(file, self.origin, self.code).spec(known), stationary=self.stationary)

    def warnings_for(self, observations: np.ndarray) -> list[str]:
        own = self.own_data
        if own is None or (own.shape == observations.shape and np.allclose(own, observations, 1e-6, 0, True)):
            return list(self.warnings)
        return [
            Coded(
                "other-observations",
                f"The observations are not those of {self.origin}. If it differences or standardises its "
                "data, Q and R will be wrong for it: pass its `endog`.",
            ),
            *self.warnings,
        ]


def classes_of(item: Any) -> list[tuple[str, str]]:
    """The package and name of its class and of each base."""
    return [(each.__module__.partition(".")[0], each.__name__) for each in type(item).__mro__]


def offset(values: np.ndarray) -> np.ndarray | None:
    """An offset of zero would keep off the methods that need a system without one."""
    return values if values.any() else None


def steady(by_row: np.ndarray) -> np.ndarray:
    """The one value, if all rows have the same."""
    return by_row[0] if (by_row == by_row[0]).all() else by_row


def into_rows(from_rows: np.ndarray) -> np.ndarray:
    """For packages whose row k acts on the step from row k. No step leads into the first row."""
    return np.concatenate([from_rows[:1], from_rows])
