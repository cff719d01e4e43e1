import numpy as np

from qrbench import Estimate, InputError, Method, NotApplicableError, Problem
from qrbench.toolkit import (
    Covariance,
    Filter,
    Indices,
    Matrix,
    Struct,
    Vector,
    adopt,
    analyse,
    forecast,
    inline,
    kernel,
    linalg,
    pseudo_inverse_of_G,
)
from qrbench_methods._systems import counted_steps
from qrbench_methods.adaptive._moments import (
    add_increment,
    add_square,
    refusal,
    spread,
    spread_per_step,
)


class MyersTapley(Method):
    """Over a sliding window, R is the innovations' sample covariance less the mean H Pᶠ Hᵀ, and Q is that
    of the analysis increments less the mean F Pᵃ Fᵀ − Pᵃ.

    It starts once the window is full. No length is standard: the default is half the record, up to
    `longest_window` cycles. A negative variance changes sign. The sample means are removed (`centre`), but
    not fed back as biases. An increment is shared among the model steps since the last analysis, and goes
    through the pseudo-inverse of any G, as in `sage-husa`.

    It loses because it sees only the innovation variance, which cannot tell Q from R, so the starting value
    and chance decide how that is split. A short window is noisy and can let Q collapse, and a long one leaves
    the filter on the starting value until it is full.
    """

    name = "myers-tapley"
    family = "adaptive"
    mark = "published"
    online = True
    source = "Myers and Tapley (1976), IEEE Transactions on Automatic Control 21"
    source_checked = "The code of a survey (IDM-UWB, CMM.m), which has no change of sign."
    needs = "any filter; Q or R known, to find the other"
    cost = "one filter pass"
    assumes = ()
    tunable = {"longest_window": (50, 100, 250, 500)}
    revision = 2

    window: int | None = None
    centre: bool = True
    longest_window: int = 500

    def skip_reason(self, problem: Problem) -> str | None:
        return refusal(problem)

    def estimate(self, problem: Problem, rng: np.random.Generator) -> Estimate:
        if self.longest_window < 2 or (self.window is not None and self.window < 2):
            raise InputError(f"{self.name} needs window >= 2 and longest_window >= 2.")
        f, steps = Filter(problem, rng), counted_steps(problem)
        cycles = int(np.count_nonzero(steps))
        length = self.window or max(min(self.longest_window, cycles // 2), 2)
        if cycles < length:
            raise NotApplicableError(f"its window needs {length} cycles after the spin-up")
        _adapt(f, _Window(f.Q, length, self.centre), _Window(f.R, length, self.centre), steps)
        return f.result(self.estimates)


class _Window(Struct):
    samples: Matrix  # a ring of noise samples, NaN where missing
    excess: Matrix  # what the state's error adds to their squares
    sums: Matrix  # for each entry (i, j): the count, and the sums of vᵢ, vⱼ, vᵢ vⱼ and the excess
    taken: int
    centre: bool

    def __init__(self, c: Covariance, length: int, centre: bool) -> None:
        self.samples, self.excess = np.full((length, c.size), np.nan), np.zeros((length, len(c.values)))
        self.sums, self.taken, self.centre = np.zeros((len(c.values), 5)), 0, centre


@inline
def _tally(sums: Matrix, e: int, sign: float, a: float, b: float, excess: float) -> None:
    if not (np.isnan(a) or np.isnan(b)):
        sums[e, 0] += sign
        sums[e, 1] += sign * a
        sums[e, 2] += sign * b
        sums[e, 3] += sign * a * b
        sums[e, 4] += sign * excess


@kernel
def _slide(w: _Window, c: Covariance, sample: Vector, excess: Vector) -> None:
    """Put a sample in the oldest one's place, and set c from a full window."""
    slot = w.taken % len(w.samples)
    w.taken += 1
    for e in range(len(excess)):
        i, j = c.envelope.row[e], c.envelope.column[e]
        _tally(w.sums, e, -1.0, w.samples[slot, i], w.samples[slot, j], w.excess[slot, e])
        _tally(w.sums, e, 1.0, sample[i], sample[j], excess[e])
        count, square = w.sums[e, 0], w.sums[e, 3]
        if count >= 2:
            if w.centre:
                square = (square - w.sums[e, 1] * w.sums[e, 2] / count) * count / (count - 1)
            raw = (square - w.sums[e, 4]) / count
            c.moment[e] = abs(raw) if i == j else raw
    linalg.copy(sample, w.samples[slot])
    linalg.copy(excess, w.excess[slot])
    if w.taken >= len(w.samples):
        adopt(c)


@kernel
def _adapt(f: Filter, Q_window: _Window, R_window: _Window, steps: Indices) -> None:
    HPH, change = np.empty(len(f.R.values)), np.empty(len(f.Q.values))
    d, q = np.empty(len(f.seen)), np.empty(f.Q.size)
    while forecast(f):
        taken = steps[f.time]
        if taken == 0:
            analyse(f)
            continue
        for j in range(len(d)):
            d[j] = f.innovation[j] if f.seen[j] else np.nan
        HPH.fill(0.0)
        spread(f, True, f.inflation, HPH)
        _slide(R_window, f.R, d, HPH)
        inverse = pseudo_inverse_of_G(f, taken)
        change.fill(0.0)
        linalg.add(f.Q.values, -1.0, change)
        spread_per_step(f, taken, inverse, f.inflation, change)  # Pᶠ − Q is F Pᵃ Fᵀ
        analyse(f)
        spread_per_step(f, taken, inverse, -1.0, change)
        # These two cancel unless G has several terms, whose squares one sample q cannot hold.
        add_increment(f, taken, inverse, -1.0, q, change)
        add_square(f.Q, q, 1.0, change)
        _slide(Q_window, f.Q, q, change)
