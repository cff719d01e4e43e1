"""3D-Var, and its hybrid with an ensemble (Hamill and Snyder 2000; Carrassi et al. 2018, eq. 61).

The gain is that of α B + (1 - α) P, both localised. Each member assimilates perturbed observations with it,
so the spread is the error of this very gain under Q and R, however far from optimal the gain is.
"""

import numpy as np

from qrbench.assimilation.filters.analysis import measure, weigh
from qrbench.assimilation.filters.base import BaseFilter
from qrbench.assimilation.filters.descent import Descent, restart, settled, size_beside
from qrbench.assimilation.filters.updates import stochastic_update
from qrbench.numerics.compiled import Matrix, Struct, Vector, kernel
from qrbench.numerics.linalg.dense import add, as_column, copy, row_mean
from qrbench.numerics.linalg.sparse import multiply_add, sampled_product
from qrbench.systems.operators.operator import apply, tangent


class Static(Struct):
    """B, and what else a hybrid filter has beyond an EnKF."""

    weight: float  # α
    root: Matrix  # Z, with B = Z Zᵀ; no columns while there is no B
    cross: Vector
    HPH: Vector
    known: bool  # whether those two hold for every row
    descent: Descent

    # 3D-Var forecasts its one analysis, and centres the members on that.
    controlled: bool
    control: Matrix
    control_row: int

    def __init__(self, f: BaseFilter) -> None:
        problem = f.problem
        self.controlled, self.control, self.control_row = f.scheme == "3dvar", np.zeros((problem.n, 1)), -1
        self.weight = 1.0 if self.controlled else problem.variational.static_weight
        self.cross, self.HPH = np.zeros(len(f.cross)), np.zeros(len(f.HPH.values))
        self.descent = Descent(limit=problem.variational.iterations)


@kernel
def update(f: BaseFilter, b: Static) -> None:
    if b.controlled:
        _forecast_control(f, b)
        _centre_on(f, b.control[:, 0].copy())
        measure(f)
    # A run's first row has the prior, which the members are drawn from.
    weight = 0.0 if f.fresh[f.time] or b.root.shape[1] == 0 else b.weight
    if f.observe.linear:
        _blend(f, b, weight, f.forecast_mean)
        stochastic_update(f)
    else:
        analysis = _minimise(f, b, weight)
        stochastic_update(f)
        _centre_on(f, analysis)
    for i in range(len(f.mean)):
        b.control[i, 0] = row_mean(f.members, i)
    b.control_row = f.time


@kernel
def _forecast_control(f: BaseFilter, b: Static) -> None:
    before = np.empty_like(b.control)
    for row in range(b.control_row + 1, f.time + 1):
        if f.fresh[row]:
            copy(f.prior_mean, b.control)
        else:
            f.model.row = row
            copy(b.control, before)
            apply(f.model, before, b.control)


@kernel
def _centre_on(f: BaseFilter, state: Vector) -> None:
    for i in range(len(state)):
        shift = state[i] - row_mean(f.members, i)
        for m in range(f.members.shape[1]):
            f.members[i, m] += shift


@kernel
def _project(f: BaseFilter, state: Vector, Z: Matrix, scale: float, cross: Vector, HPH: Vector) -> Matrix:
    """Set the localised P Hᵀ and H P Hᵀ of P = scale * Z Zᵀ at this state, and return H Z."""
    observed = np.empty((len(f.seen), Z.shape[1]))
    tangent(f.observe, state, Z, observed)
    if not f.observe.constant:
        for j in range(len(f.seen)):
            if not f.seen[j]:
                observed[j].fill(0.0)
    sampled_product(f.tapers.rows, Z, observed, f.tapers.cross, scale, cross)
    sampled_product(f.HPH.envelope.lower, observed, observed, f.tapers.observation, scale, HPH)
    return observed


@kernel
def _blend(f: BaseFilter, b: Static, weight: float, state: Vector) -> None:
    """Mix B into the members' `cross` and HPH, and weigh the innovation again."""
    if weight > 0.0:
        if not b.known:
            _project(f, state, b.root, 1.0, b.cross, b.HPH)
            b.known = f.observe.constant and not f.tapers.moves
        sensor, envelope, HPH = f.tapers.rows.columns, f.HPH.envelope, f.HPH.values
        for s in range(len(f.cross)):
            if f.seen[sensor[s]]:
                f.cross[s] += weight * (b.cross[s] - f.cross[s])
        for e in range(len(HPH)):
            if f.seen[envelope.row[e]] and f.seen[envelope.column[e]]:
                HPH[e] += weight * (b.HPH[e] - HPH[e])
    weigh(f)


@kernel
def _minimise(f: BaseFilter, b: Static, weight: float) -> Vector:
    """Gauss-Newton for a nonlinear h. The innovation and its likelihood are those of the first iteration."""
    (n, N), p = f.members.shape, len(f.seen)
    state, increment, wanted = f.forecast_mean.copy(), np.zeros((n, 1)), np.empty((n, 1))
    value, slope, innovation, loglik = np.empty((p, 1)), np.empty((p, 1)), np.empty(p), 0.0
    restart(b.descent)
    done = False
    while not done:
        apply(f.observe, as_column(state), value)
        tangent(f.observe, state, increment, slope)
        for j in range(p):
            f.innovation[j] = f.observations[f.time, j] - value[j, 0] + slope[j, 0] if f.seen[j] else 0.0
        # The members get this linearisation too: under its gain, their own h could throw them far off.
        copy(_project(f, state, f.anomalies, 1.0 / (N - 1), f.cross, f.HPH.values), f.Y)
        _blend(f, b, weight, state)
        if b.descent.count == 0:
            copy(f.innovation, innovation)
            loglik = f.step_loglik
        wanted.fill(0.0)
        multiply_add(f.tapers.rows, f.cross, as_column(f.weights), 1.0, wanted)
        add(increment, -1.0, wanted)
        done = settled(b.descent, size_beside(f.anomalies, wanted.ravel()))
        add(wanted, b.descent.share, increment)
        add(wanted, b.descent.share, state)
    copy(innovation, f.innovation)
    f.step_loglik = loglik
    return state
