"""What `qrbench.diagnose` returns."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from qrbench.errors import codes
from qrbench.own_data.findings import _plain


@dataclass(frozen=True, eq=False)
class Diagnosed:
    """`groups` and `matrices` are as in `qrbench diagnose --json`, with arrays for lists and NaN for null."""

    by: list[str]
    rows: int
    groups: list[dict[str, Any]] = field(repr=False)
    matrices: list[dict[str, Any]] = field(repr=False)
    left_out: dict[str, dict[str, int]] = field(repr=False)  # by group, those with no row left included
    warnings: list[str]
    notes: list[str]
    by_time: pd.DataFrame = field(repr=False)

    @property
    def warning_codes(self) -> list[str]:
        """The code of each of `warnings`."""
        return codes(self.warnings)

    def to_dict(self) -> dict[str, Any]:
        """What `qrbench diagnose --json` prints."""
        keys = ("groups", "matrices", "rows", "left_out", "warnings", "warning_codes", "notes")
        return _plain({key: getattr(self, key) for key in keys})
