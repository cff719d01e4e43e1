"""The Kalman filters of filterpy and pykalman."""

from typing import Any

import numpy as np

from qrbench.errors import Coded, InputError
from qrbench.files.adapters.translation import Tables, Translation, from_values, into_rows, offset, steady
from qrbench.files.model_file import Known
from qrbench.files.model_file.matrices import covariance, numbers, shape_of, vector


def from_filterpy(kf: Any, origin: str) -> Translation:
    """Its loop is predict, then update: x and P are those of one step before the first row."""
    if kf.alpha != 1 or np.any(kf.M):
        raise InputError(
            "a fading memory (alpha) or correlated errors (M) are not part of Q and R. Unset it.",
            code="unsupported",
        )
    n, p = kf.dim_x, kf.dim_z
    F, H, x = _matrix(kf.F, n, n, "F"), _matrix(kf.H, p, n, "H"), vector(kf.x, n, "x")
    if not H.any():
        raise InputError("H is zero, as filterpy leaves it. Set it.", code="missing")
    if np.ndim(kf.Q) < 2 and n > 1:
        raise InputError(
            f"Q must be {n} x {n}: filterpy adds a number or a vector to every row of P.", code="bad-shape"
        )
    Q, R, P = (covariance(getattr(kf, k), size, k).dense() for k, size in (("Q", n), ("R", p), ("P", n)))
    model: Tables = {"F": F}
    B = np.zeros((n, 0))
    notes = ["The prior is the filter's first prediction, made once with the Q that it has."]
    if kf.B is not None and np.any(kf.B):
        B = numbers(kf.B, "B")
        B = _matrix(B, n, B.size // n if B.ndim else n, "B")
    inputs = ["u"] if B.shape[1] == 1 else [f"u{j + 1}" for j in range(B.shape[1])]
    if inputs:
        model |= {"B": B, "inputs": inputs}
        origin += f" (its B takes the columns {', '.join(inputs)}; set B = None for no input)"
        notes.append(
            f"B acts on {', '.join(inputs)}: each time step's u is that of the predict() before its update."
        )

    def prior(known: Known) -> Tables:
        if known.runs is not None and inputs:
            raise InputError("with inputs, each run would need its own prior. Write a model file.")
        u = [known.column(name, ~known.stepped & ~known.held)[0] for name in inputs]
        spread = F @ P @ F.T + Q
        return {"prior": {"mean": F @ x + B @ u, "cov": (spread + spread.T) / 2}}

    used = Coded("used-filter", "The filter has been run, so the prior is its last state. Pass a new one.")
    warnings = [used] if np.any(kf.K) or np.any(kf.S) else []
    # Q's correlations come from the kinematics, as in Q_discrete_white_noise; its size is what is unknown.
    tables = {"model": model, "observations": {"H": H}, "Q": from_values(Q, full=False), "R": from_values(R)}
    return Translation.of(tables, origin, notes, warnings=warnings, on_rows=prior)


def _matrix(value: Any, rows: int, columns: int, key: str) -> np.ndarray:
    array = numbers(value, key)
    if array.ndim == 0 and rows == columns:
        return array * np.eye(rows)
    if np.squeeze(array).shape != tuple(size for size in (rows, columns) if size > 1):
        raise InputError(f"{key} must be {rows} x {columns}, but it is {shape_of(array)}.", code="bad-shape")
    return array.reshape(rows, columns)


def from_pykalman(kf: Any, origin: str) -> Translation:
    """Its prior is that of the first row. It has no public way to fill in its defaults."""
    F, b, Q, H, d, R, mean, cov = (np.asarray(each, float) for each in kf._initialize_parameters())
    if Q.ndim > 2 or R.ndim > 2:
        raise InputError("its covariances vary in time. Write a model file, with G or `errors` by time step.")
    names = {"Q": "transition_covariance", "R": "observation_covariance"}
    free = [key for key, name in names.items() if kf.em_vars in (None, "all") or name in kf.em_vars]
    tables: Tables = {"model": {}, "prior": {"mean": mean, "cov": cov}}
    for key, matrix in (("Q", Q), ("R", R)):
        if free and key not in free:
            tables[key] = {"structure": "fixed", "initial": matrix}
        elif getattr(kf, names[key]) is None:  # the identity, which says nothing of its form or size
            tables[key] = {"structure": "full"}
        else:
            tables[key] = from_values(matrix)

    def system(known: Known) -> Tables:
        def by_row(array: np.ndarray, dimensions: int, key: str) -> np.ndarray:
            if array.ndim == dimensions:
                return array
            steps = key.startswith("transition")
            if len(array) < (needed := len(known.clock) - steps):
                raise InputError(
                    f"{key} has {len(array)} entries, but these observations need {needed}.", code="bad-shape"
                )
            return steady((into_rows(array) if steps else array)[: len(known.clock)])

        return {
            "model": {
                "F": by_row(F, 2, "transition_matrices"),
                "offset": offset(by_row(b, 1, "transition_offsets")),
            },
            "observations": {
                "H": by_row(H, 2, "observation_matrices"),
                "offset": offset(by_row(d, 1, "observation_offsets")),
            },
        }

    notes = ["Its matrices, offsets and initial state are held, whatever `em_vars` says."]
    return Translation.of(tables, origin, notes, on_rows=system)
