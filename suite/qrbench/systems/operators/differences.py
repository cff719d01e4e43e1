"""The tangent linear of a function whose precision and scales are unknown, by central differences.

One step size serves a double-precision function of like variables, and two more evaluations check it.
Where the check fails, each derivative gets its own step. Nothing is remembered from call to call, so a
likelihood stays a function of Q and R alone.
"""

from contextlib import suppress

import numpy as np
from numpy.typing import ArrayLike

from qrbench.numerics.compiled import Matrix, Vector, kernel
from qrbench.systems.operators.operator import Operator, apply

_RELATIVE_STEP = 6e-6  # balances truncation against rounding in double precision
_BORROWED = 1e-3  # a variable that passes through zero takes this share of the largest one as its scale
_DOUBLE, _SINGLE = float(np.finfo(np.float64).eps), float(np.finfo(np.float32).eps)
_SHRINK = 4.3  # no whole number, or rounded differences could agree by chance
_MOST_STEPS = 24


@kernel
def difference(operator: Operator, state: Vector, directions: Matrix, out: Matrix) -> bool:
    """With the usual step. False unless a much shorter one, along all directions at once, agrees."""
    n, columns = directions.shape
    largest = 0.0
    for value in state:
        largest = max(largest, abs(value))
    least = _BORROWED * largest if largest > 0.0 else 1.0
    points, values = np.empty((n, 2 * columns + 2)), np.empty((len(out), 2 * columns + 2))
    steps, shares, probe = np.empty(columns), np.empty(columns), np.zeros(n)
    for m in range(columns):
        relative, borrows = 0.0, False
        for i in range(n):
            relative = max(relative, abs(directions[i, m]) / max(abs(state[i]), least))
            borrows |= directions[i, m] != 0.0 and abs(state[i]) < least
        steps[m] = _RELATIVE_STEP / relative if relative > 0.0 else 1.0
        # Too short for single precision to see, and uneven, so that errors do not cancel. A small variable
        # gets more, or the large ones would drown it.
        shares[m] = (0.2 if borrows else 1e-3) * (1.0 + (0.618034 * (m + 1)) % 1.0)
        for i in range(n):
            move = steps[m] * directions[i, m]
            if 0.0 < abs(state[i]) <= abs(move):  # a root or a logarithm would not survive the change of sign
                out.fill(np.nan)
                return False
            points[i, 2 * m], points[i, 2 * m + 1] = state[i] + move, state[i] - move
            probe[i] += shares[m] * move
    for i in range(n):
        points[i, -2], points[i, -1] = state[i] + probe[i], state[i] - probe[i]
    apply(operator, points, values)
    sound = True
    for i in range(len(out)):
        miss, size = values[i, -2] - values[i, -1], 0.0
        for m in range(columns):
            change = values[i, 2 * m] - values[i, 2 * m + 1]
            out[i, m] = change / (2.0 * steps[m])
            miss -= shares[m] * change
            size += shares[m] * abs(change)
        level = abs(values[i, -1])
        lost = size == 0.0 and level > 0.0  # a constant, or all rounded away
        sound &= not lost and abs(miss) <= 1e-6 * size + min(16 * _DOUBLE * level, 1e-2 * size)
    return sound


def search_steps(operator: Operator, state: Vector, directions: Matrix, out: Matrix) -> None:
    """Shorten a wide step until two in a row agree. What `out` holds stays where that confirms it."""
    centre = operator(state, operator.row)[:, None]
    if not np.isfinite(centre).all():
        out.fill(np.nan)
        return
    least = _BORROWED * max(abs(state).max(), abs(centre).max()) if state.any() else 1.0
    with np.errstate(all="ignore"):
        step = 0.25 * _reach(np.maximum(abs(state), least), directions)
        # A function may look straight from afar, and bend on the scale of the variable itself.
        short = 0.06 * _reach(np.where(state == 0, np.inf, abs(state)), directions)
        short *= state.any()  # the origin, a usual prior mean, gives no scale at all: every step is tried
        best, doubt = np.full(out.shape, np.nan), np.full(out.shape, np.inf)
        before, done = best.copy(), np.zeros(out.shape, bool)
        for _ in range(_MOST_STEPS):
            ahead, behind = _either_side(operator, state, directions * step, ~done.all(axis=0))
            single = (ahead.astype(np.float32) == ahead) & (behind.astype(np.float32) == behind)
            rounding = np.where(single, _SINGLE, _DOUBLE) * np.maximum(abs(ahead), abs(behind)) / (2 * step)
            slope = (ahead - behind) / (2 * step)
            # Steps across a kink agree with each other, but their two halves do not.
            bend = (ahead + behind - 2 * centre) / (ahead - behind)
            error = (abs(slope - before) + rounding) / abs(slope) + bend**2
            extrapolated = slope + (slope - before) / (_SHRINK**2 - 1)
            contradicts = (error < 1e-3) & (abs(extrapolated - best) > 10 * (error + doubt) * abs(slope))
            better = ~done & ((error < doubt) | contradicts)
            best[better], doubt[better] = extrapolated[better], error[better]
            # No change at all is rounding if the last one was hardly more, and otherwise a flat stretch.
            flat = ~done & (slope == 0) & ~(abs(best) < 16 * rounding) & (doubt > 1e-2)
            best[flat] = 0.0
            settled = (doubt < 1e-5) | (~better & (doubt < 3e-2)) | (rounding > doubt * abs(best) / _SHRINK)
            done |= (settled | (slope == 0)) & (step <= short)
            if done.all():
                break
            before, step = slope, step / _SHRINK
        np.copyto(out, best, where=~(abs(out - best) <= 1e-6 * abs(best)))


def _reach(scales: Vector, directions: Matrix) -> Vector:
    """How far along each direction the first variable has moved by its scale."""
    speed = (abs(directions) / scales[:, None]).max(axis=0)
    return np.where(directions.any(axis=0), 1 / speed, 1.0)


def _either_side(operator: Operator, state: Vector, moves: Matrix, wanted: ArrayLike) -> np.ndarray:
    """The values at the state plus and minus each move; NaN where that leaves the function's domain."""
    values = np.full((operator.outputs, moves.shape[1], 2), np.nan)
    points = state[:, None, None] + moves[:, :, None] * [1.0, -1.0]
    for m in np.flatnonzero(wanted):
        with suppress(Exception):  # at the state itself, it has not raised
            values[:, m] = operator(points[:, m], operator.row)
    return np.moveaxis(values, 2, 0)
