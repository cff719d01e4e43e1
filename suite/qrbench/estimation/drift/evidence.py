"""What each row says about the log factors a on Q and b on R.

A row's likelihood is a product over its values, each predicted from all that came before it. Two companion
filters, one with a larger Q and one with a larger R, show how each prediction and its variance depend on
the factors. The variance mostly tells their common size. The prediction carries the lagged innovations,
which tell Q from R even with one sensor. Extended to other factors, this is still a density of the row.
"""

import numpy as np

from qrbench.assimilation.filters.filter import Filter
from qrbench.numerics.compiled import Indices, Matrix, Struct, Tensor, Vector, lean_inline, lean_kernel

# By how much a companion's log factor is larger.
NUDGE = 0.2
_LEAST_SHARE = 1e-3


class Evidence(Struct):
    # (row, value, 4): the whitened innovation, its slope by a - b, and Q's and R's shares of its variance.
    values: Tensor
    counts: Indices  # of each row's values
    used: Matrix  # the a and b with which each row was weighed
    loglik: Vector  # each row's, at those

    @classmethod
    def empty(cls, rows: int, sensors: int) -> "Evidence":
        values, counts = np.zeros((rows, sensors, 4)), np.zeros(rows, int)
        return cls(values=values, counts=counts, used=np.zeros((rows, 2)), loglik=np.zeros(rows))

    def of(self, rows: np.ndarray, centre: Vector | float = 0.0) -> "Evidence":
        """Some rows, with log factors counted from `centre`."""
        values, used = self.values[rows], self.used[rows] - centre
        return Evidence(values=values, counts=self.counts[rows], used=used, loglik=self.loglik[rows])


@lean_kernel
def note(e: Evidence, f: Filter, more_Q: Filter, more_R: Filter) -> None:
    """Take down the row that all three have just weighed."""
    row, count = f.time, 0
    for j in range(len(f.seen)):
        pivot, by_Q, by_R = f.S.pivots[j], more_Q.S.pivots[j], more_R.S.pivots[j]
        if f.seen[j] and min(pivot, by_Q, by_R) > 0.0:
            by_Q, by_R = pivot / by_Q, pivot / by_R
            of_Q, of_R = max(by_Q**2 - 1.0, 0.0), max(by_R**2 - 1.0, 0.0)
            whole = max(of_Q + of_R, np.expm1(NUDGE))
            value = e.values[row, count]
            value[0] = f.whitened[j]
            value[2], value[3] = of_Q / whole, of_R / whole
            # At constant variance. In a nonlinear system the errors' common size moves the prediction too,
            # and to book that to a negligible Q would drive it down without end.
            Q_slope, R_slope = by_Q * more_Q.whitened[j] - value[0], by_R * more_R.whitened[j] - value[0]
            weight = (of_R + 1e-12) / (of_Q + of_R + 2e-12)
            value[1] = (weight * Q_slope - (1.0 - weight) * R_slope) / NUDGE
            count += 1
    e.counts[row], e.loglik[row] = count, f.step_loglik


@lean_inline
def _factor(log_change: float) -> float:
    return np.exp(min(max(log_change, -30.0), 30.0))


@lean_inline
def _extended(value: Vector, q: float, r: float) -> tuple[float, float, float]:
    """A value's error, its slope by a - b, and its variance, were Q and R so many times what was used.

    The odds of a gain near 1 go with q / r. A small gain responds less, and is taken to level off as soon
    as one of 1/2 would.
    """
    share = min(max(value[3], _LEAST_SHARE), 0.5)
    damping = 1.0 / ((1.0 - share) * q + share * r)
    variance = max(1.0 - value[2] - value[3], 0.0) + value[2] * q + value[3] * r
    return value[0] + value[1] * (q - r) * damping, value[1] * q * r * damping**2, variance


@lean_kernel
def log_ratio(e: Evidence, row: int, a: float, b: float) -> float:
    """The row's log-likelihood at a and b, less that at the factors that were used."""
    q, r = _factor(a - e.used[row, 0]), _factor(b - e.used[row, 1])
    total, product = 0.0, 1.0
    for j in range(e.counts[row]):
        error, _, variance = _extended(e.values[row, j], q, r)
        total += error**2 / variance - e.values[row, j, 0] ** 2
        product *= variance
        if not 1e-100 < product < 1e100:
            total += np.log(product)
            product = 1.0
    return -0.5 * (total + np.log(product))


@lean_kernel
def slopes(e: Evidence, row: int, a: float, b: float) -> tuple[float, float, float, float, float]:
    """The score by a and b, and the information aa, ab and bb: Fisher's, or more if the row surprises."""
    q, r = _factor(a - e.used[row, 0]), _factor(b - e.used[row, 1])
    by_a = by_b = aa = ab = bb = of_ratio = squares = 0.0
    for j in range(e.counts[row]):
        value = e.values[row, j]
        error, slope, variance = _extended(value, q, r)
        precision = 1.0 / variance
        of_Q, of_R, square = value[2] * q * precision, value[3] * r * precision, error**2 * precision
        by_a += 0.5 * (square - 1.0) * of_Q - error * slope * precision
        by_b += 0.5 * (square - 1.0) * of_R + error * slope * precision
        aa, ab, bb = aa + of_Q**2, ab + of_Q * of_R, bb + of_R**2
        of_ratio += slope**2 * precision
        squares += square
    weight = 0.5 * max(1.0, squares / max(e.counts[row], 1))
    return by_a, by_b, weight * aa + of_ratio, weight * ab - of_ratio, weight * bb + of_ratio
