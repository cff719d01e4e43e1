"""Computing a sample of an entry's cells again, to see that its scores are its code's."""

import math
import random
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

from qrbench.errors import Coded, InputError
from qrbench.suite.runner.local import compute_locally
from qrbench.suite.runner.plan import MethodChoice, make_plan
from qrbench.suite.runner.profiles import DEFAULT_TIMEOUT
from qrbench.suite.runner.task import Task
from qrbench.suite.scenario import scenarios
from qrbench.suite.store.cells import Cell
from qrbench.suite.store.manifest import Manifest
from qrbench.suite.store.provenance import this_machine
from qrbench.suite.store.results import current_cells

# Others are left out: a time is never the same twice, and a log error magnifies rounding.
_COMPARED = (
    *("status", "crps_headline", "crps_equal_cost", "rmse_headline", "coverage", "loglik"),
    *("q_error", "r_error", "model_steps", "causal", "log_score"),
)
_TOLERANCE = 1e-4


def verify(folder: Path, method: MethodChoice, sample: int) -> Iterator[Coded]:
    """A verdict on each sampled cell, whose code is "same" or "differs". The folder is only read."""
    manifest = Manifest.read(folder)
    installed = scenarios(manifest.edition)
    name = make_plan(["ar1"], [method], None, 1, 0, {}).methods[0].name
    cells = [
        cell
        for cell in current_cells(folder, manifest)
        if (series := manifest.series[cell.series]).method == name
        and series.scenario in installed
        and not series.sweep
        and cell.row["status"] != "timeout"
        # Another processor's rounding gives a chaotic system another trajectory.
        and (cell.machine == this_machine()[0] or installed[series.scenario].linear)
    ]
    if not cells:
        raise InputError(
            f"{folder} has no cell of {name} that can be repeated here: one on a built-in scenario, which "
            "must be linear if it was computed on another kind of processor.",
            code="nothing-to-verify",
        )
    # Unseeded, so that an author cannot know which cells will be drawn.
    chosen = {(cell.series, cell.replicate): cell for cell in random.sample(cells, min(sample, len(cells)))}
    tasks = [_task(cell, manifest, method) for cell in chosen.values()]
    with closing(compute_locally(iter(tasks), 1)) as computed:
        for new in computed:
            old = chosen[new.series, new.replicate].row
            place = f"{name} on {manifest.series[new.series].scenario}, replicate {new.replicate}"
            changes = [
                f"{key} is {new.row.get(key)}, not {old.get(key)}"
                for key in _COMPARED
                if key in manifest.columns and not _same(old.get(key), new.row.get(key))
            ]
            verdict = f"differs: {'; '.join(changes[:2])}" if changes else "the same"
            yield Coded("differs" if changes else "same", f"{place}: {verdict}")


def _task(cell: Cell, manifest: Manifest, method: MethodChoice) -> Task:
    series = manifest.series[cell.series]
    [work] = make_plan([series.scenario], [method], None, 1, series.seed, {}, manifest.edition).work.values()
    return Task(
        cell.series,
        cell.replicate,
        series.seed,
        DEFAULT_TIMEOUT,
        work.scenario,
        work.method,
        manifest.edition,
    )


def _same(old: object, new: object) -> bool:
    if isinstance(old, int | float) and isinstance(new, int | float):
        return math.isclose(old, new, rel_tol=_TOLERANCE, abs_tol=1e-9)
    return old == new
