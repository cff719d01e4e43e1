"""What goes to a worker, and what comes back."""

from dataclasses import dataclass

from qrbench.suite.editions import LATEST
from qrbench.suite.store.cells import Cell
from qrbench.suite.store.provenance import this_machine

# A worker tells its parent when the clock of the timeout runs.
CLOCK_RUNS = "clock runs"
CLOCK_STOPS = "clock stops"
# In place of a replicate: check the method's contract. The verdict comes back as a cell, which is not stored.
CONTRACT = -1


@dataclass(frozen=True)
class Task:
    series: str
    replicate: int
    seed: int
    timeout: float
    scenario: bytes
    method: bytes
    edition: int = LATEST

    def unfinished(self, status: str, reason: str, **details: object) -> Cell:
        """The cell of a task that gave no outcome."""
        row = {"status": status, "reason": reason}
        return Cell.of(self.series, self.replicate, this_machine()[0], row, {}, details)
