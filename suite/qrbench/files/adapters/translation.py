"""What each translation gives, and the [Q] or [R] table that another package's matrix implies."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from qrbench.errors import Coded, InputError
from qrbench.files.model_file import Known, ModelSource, ModelSpec
from qrbench.files.model_file.functions import Code
from qrbench.files.model_file.schema import ModelFile, place, validate

Tables = dict[str, Any]
_WORDS = {
    "diagonal": "a variance each",
    "full": "a full matrix",
    "scaled": "a multiple of the given matrix",
    "fixed": "held",
}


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
        inferred = f"From {origin}, Q is {_described(tables['Q'])}; R is {_described(tables['R'])}."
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


def from_values(matrix: np.ndarray, full: bool = True) -> Tables:
    """Zeros stay. A correlated block is `full` if it has no zero and is regular; else it keeps its shape."""
    tables = []
    for part in _segments(matrix != 0):
        block = matrix[part, part]
        if not block.any():
            kind = "fixed"
        elif len(block) == 1:
            kind = "diagonal"
        else:
            kind = "full" if full and block.all() and _regular(block) else "scaled"
        tables.append({"structure": kind, "size": len(block), "initial": block})
    return _joined(tables)


def from_parameters(matrix: np.ndarray, moved: Sequence[np.ndarray], name: str) -> Tables:
    """`moved` holds the matrix once for each free parameter, after a change to that one."""
    changes = [~np.isclose(each, matrix, 1e-12, 0) for each in moved]
    touched = [change.any(axis=0) for change in changes]
    tables = []
    for part in _segments(np.any([matrix != 0, *(np.outer(rows, rows) for rows in touched)], axis=0)):
        block, size = matrix[part, part], part.stop - part.start
        own = [each[part, part] for each, rows in zip(moved, touched) if rows[part].any()]
        # A search cannot leave a first guess on the boundary.
        start = block if _regular(block) else None
        if not own:
            table: Tables = {"structure": "fixed", "initial": block}
        elif size == 1:
            table = {"structure": "diagonal", "initial": start}
        elif len(own) == 1 and np.allclose(block * own[0].trace(), own[0] * block.trace(), 1e-9, 0):
            table = {"structure": "scaled", "matrix": own[0], "initial": block if block.any() else None}
        elif len(own) >= size * (size + 1) // 2 and np.any(changes, axis=0)[part, part].all():
            table = {"structure": "full", "initial": start}
        else:
            raise InputError(
                f"its parameters give rows {part.start + 1} to {part.stop} of {name} a form that is no "
                "structure of qrbench. Write the model as a model file."
            )
        tables.append(table | {"size": size})
    return _joined(tables)


def _described(table: Tables) -> str:
    if "blocks" not in table:
        zero = table["structure"] == "fixed" and not np.any(table["initial"])
        return "held at zero" if zero else _WORDS[table["structure"]]
    ends = np.cumsum([block["size"] for block in table["blocks"]])
    rows = [f"rows {a + 1} to {b}" if b > a + 1 else f"row {b}" for a, b in pairwise([0, *ends])]
    return ", ".join(f"{_described(block)} in {where}" for block, where in zip(table["blocks"], rows))


def _segments(links: np.ndarray) -> list[slice]:
    """The shortest stretches of variables with no link between them."""
    links = links | links.T
    cuts = [k for k in range(len(links) + 1) if not links[:k, k:].any()]
    return [slice(*ends) for ends in pairwise(cuts)]


def _regular(block: np.ndarray) -> bool:
    if not (block.diagonal() > 0).all():
        return False
    sd = np.sqrt(block.diagonal())
    return bool(np.linalg.eigvalsh(block / np.outer(sd, sd))[0] > 1e-9)


def _joined(tables: list[Tables]) -> Tables:
    """Neighbours of a kind become one, as more methods take a plain structure than take blocks."""
    blocks: list[Tables] = []
    for table in tables:
        last, kind = blocks[-1] if blocks else {}, table["structure"]
        guessed = table["initial"] is not None and last.get("initial") is not None
        if guessed and kind == last["structure"] and kind in ("fixed", "diagonal"):
            last["initial"] = block_diag(last["initial"], table["initial"])
            last["size"] += table["size"]
        else:
            blocks.append(table)
    if len(blocks) == 1:
        return {key: value for key, value in blocks[0].items() if key != "size"}
    return {"structure": "blocks", "blocks": blocks}
