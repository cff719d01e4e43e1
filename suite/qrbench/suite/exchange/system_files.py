"""A problem's system as plain files: its operators, and all that is known of its rows."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from qrbench.numerics.localisation import Localisation
from qrbench.suite.exchange.matrix_files import LARGEST_CSV, write_matrix, write_table
from qrbench.suite.scenario import Twin
from qrbench.systems import operators
from qrbench.systems.operators import Affine, Function, Interpolation, Linear, Operator
from qrbench.systems.problem import Problem

# The kind, then the constants.
_CONSTANTS: dict[type, tuple[str, ...]] = {
    operators.Lorenz63: ("lorenz63", "dt", "sigma", "rho", "beta"),
    operators.Lorenz96: ("lorenz96", "dt", "forcing"),
    operators.Oscillator: ("oscillator", "dt", "stiffness", "hardening", "damping", "saturation"),
    operators.KuramotoSivashinsky: ("ks", "dt", "length"),
    operators.ShallowWater: (
        "shallow-water",
        "shape",
        "dt",
        "spacing",
        "depth",
        "gravity",
        "coriolis",
        "drag",
        "viscosity",
        "winds",
    ),
}


def refusal(problem: Problem) -> str | None:
    """Why files cannot hold this problem."""
    if problem.parameters is not None:
        return "it has unknown [parameters], and `qrbench score` takes back only Q and R"
    if problem.R_varies:
        return "its R changes with time, and `qrbench score` takes back one matrix"
    for operator in (problem.model, problem.observe):
        if not isinstance(operator, (Linear, Affine, Interpolation, Function, *_CONSTANTS)):
            return f"there is no file format for its operator {type(operator).__name__}"
    return None


def write_system(folder: Path, twin: Twin, definition: dict[str, Any]) -> dict[str, Any]:
    """Returns the entries of problem.json. Those that the problem does without are left out."""
    problem, known, steps = twin.problem, twin.known, twin.problem.steps

    def by_row(stem: str, values: np.ndarray) -> str:
        return write_table(folder / f"{stem}.csv", values[:steps].reshape(steps, -1))

    entries: dict[str, Any] = {
        "model": _operator(folder, "F", problem.model, steps, definition["model"].get("step")),
        "observe": _operator(folder, "H", problem.observe, steps, definition["observations"].get("function")),
    }
    if (G := problem.G) is not None:
        terms = [np.hstack(list(G.at(row))) for row in range(steps if G.span else 1)]
        entries["G"] = {"terms": G.each, **_matrices(folder, "G", list(map(sparse.csr_array, terms)))}
    if known is not None and (problem.departures or "dt" in definition["truth"]):
        entries["times"] = by_row("times", known.clock)
    if known is not None and known.columns:
        table = by_row("columns", np.transpose(list(known.columns.values())))
        entries["columns"] = {"names": list(known.columns), "values": table}
    for name, values in (("errors", problem.errors), ("runs", problem.runs)):
        if values is not None:
            entries[name] = by_row(name, values)
    for name, values in (("periods", problem.periods), ("stationary", problem.stationary)):
        if values is not None:
            entries[name] = values.tolist()
    return entries


def sensor_positions(folder: Path, localisation: Localisation, steps: int) -> Any:
    """Those by row go in a file, as JSON has no NaN for an absent sensor."""
    positions = np.asarray(localisation.observation_positions)
    if positions.ndim < 3:
        return positions.tolist()
    by_row = np.broadcast_to(positions[:steps], (steps, *positions.shape[1:]))
    return write_table(folder / "positions.csv", by_row.reshape(steps, -1))


def _operator(folder: Path, stem: str, operator: Operator, steps: int, function: Any) -> dict[str, Any]:
    if isinstance(operator, Linear):
        return {"kind": "linear", "matrix": write_matrix(folder, stem, operator.sparse)}
    if isinstance(operator, Affine):
        pattern, shape = (operator.rows.columns, operator.rows.start), (operator.outputs, operator.inputs)
        kinds = [0] if operator.constant else operator.which[:steps]
        matrices = [sparse.csr_array((operator.values[kind], *pattern), shape) for kind in kinds]
        offsets = np.broadcast_to(operator.offsets[:steps], (steps, operator.outputs))
        offset = write_table(folder / f"{stem}_offset.csv", offsets) if offsets.any() else None
        return {"kind": "affine", **_matrices(folder, stem, matrices), "offset": offset}
    if isinstance(operator, Interpolation):
        matrices = [operator.sparse_at(row) for row in range(1 if operator.constant else steps)]
        return {"kind": "affine", **_matrices(folder, stem, matrices), "offset": None}
    if isinstance(operator, Function):
        # The file is not copied: it may also hold the error process.
        keywords = {"keywords": list(operator.keywords)} if operator.keywords else {}
        return {"kind": "python", "function": Path(str(function)).name, **keywords}
    kind, *keys = _CONSTANTS[type(operator)]
    return {"kind": kind, **{key: np.asarray(getattr(operator, key)).tolist() for key in keys}}


def _matrices(folder: Path, stem: str, matrices: list[sparse.csr_array]) -> dict[str, str]:
    """One matrix, or each row's below that of the row before."""
    if len(matrices) == 1:
        return {"matrix": write_matrix(folder, stem, matrices[0])}
    stem, stack = f"{stem}_by_row", sparse.vstack(matrices, format="csr")
    if max(matrices[0].shape) <= LARGEST_CSV:
        return {"by_row": write_table(folder / f"{stem}.csv", stack.toarray())}
    return {"by_row": write_matrix(folder, stem, stack)}
