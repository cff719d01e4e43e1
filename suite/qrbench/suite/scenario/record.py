"""A real record, split at rolling origins into rows for a method and rows to forecast."""

import hashlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from fnmatch import filter as matching
from typing import Any

import numpy as np
import pandas as pd

from qrbench.errors import InputError
from qrbench.estimation.held_out import Split
from qrbench.estimation.naive import seasonal_mean
from qrbench.files.model_file import ModelSource
from qrbench.files.model_file.functions import Code
from qrbench.files.model_file.meeting import meet, read_for
from qrbench.files.model_file.schema import ModelFile, place
from qrbench.suite.scenario.schema import RecordFile


@dataclass(frozen=True)
class Record:
    """A record's file, and its table with one row a model step."""

    file: RecordFile
    origin: str
    code: Code
    table: pd.DataFrame

    @classmethod
    def load(cls, file: RecordFile, origin: str, code: Code) -> "Record":
        """Refuses data other than those that the digest stands for: they would change scores unseen."""
        with place(origin):
            table = _loaded(code.load(file.record.data, "record.data"))
            if (found := digest(table)) != file.record.digest:
                stated = f"not {file.record.digest}" if file.record.digest else "and record.digest is missing"
                raise InputError(
                    f"the data have the digest {found}, {stated}. If their package has revised them, install "
                    "its earlier version; scores on other data belong to a scenario with another digest.",
                    code="data-changed",
                )
            if (rows := file.windows.training + file.record.origins * file.windows.test) > len(table):
                raise InputError(
                    f"windows: the training window and {file.record.origins} test windows take {rows:,} "
                    f"time steps, but the record has {len(table):,}.",
                    code="too-few-data",
                )
        return cls(file, origin, code, table)

    def split(self, replicate: int, completed: Callable[[Mapping[str, Any]], ModelFile]) -> Split:
        """`completed` gives the file with further keys. Only the training rows shape the model."""
        record, training, test = self.file.record, self.file.windows.training, self.file.windows.test
        stop = len(self.table) - replicate * test
        rows = self.table.iloc[stop - test - training : stop].reset_index(drop=True)
        if names := matching(rows.columns, record.anomalies or ""):
            rows[names] -= seasonal_mean(rows[names].to_numpy(), training, record.season)
        early = rows.iloc[:training].copy()
        with place(self.origin):
            made = self.code.load(record.model, "record.model")(early.copy()) if record.model else {}
        source = ModelSource(completed(made), self.origin, self.code)
        # Built twice, so that a method's operators do not even hold the test rows' inputs.
        first, both = (meet(source, read_for(source, table, {"time": "none"})) for table in (early, rows))
        problem = first.spec.problem(first.data.values)
        whole = both.spec.assemble(both.data.values, problem.Q0, problem.R0)
        return Split(problem, whole, record.ahead, both.reference, record.season)


def digest(table: pd.DataFrame) -> str:
    """Of the names, and of the numbers in single precision, which every machine computes alike."""
    values = np.nan_to_num(table.to_numpy(float), nan=np.inf).astype("<f4") + np.float32(0)
    return hashlib.sha256(repr(list(map(str, table.columns))).encode() + values.tobytes()).hexdigest()[:16]


def _loaded(loader: Callable[[], Any]) -> pd.DataFrame:
    try:
        return pd.DataFrame(loader()).astype(float)
    except ModuleNotFoundError as error:
        raise InputError(
            f'its data need the package {error.name}. Install the records with: pip install "qrbench[data]"',
            code="data-missing",
        ) from None
    except Exception as error:
        raise InputError(f"record.data: it raised {type(error).__name__}: {error}") from error
