"""The optimal proposal: the law of x = centre + N(0, Q) given y = H x + N(0, R).

Its covariance P = Q - K H Q is dense even where Q, H and R are banded, so it is never formed. A draw
from N(0, P) is z = η + K (ε - H η), with η from N(0, Q) and ε from N(0, R): a rectangular square root.
"""

import numpy as np
from scipy import sparse

from qrbench.errors import NotApplicableError
from qrbench.numerics.compiled import Flags, Indices, Matrix, Struct, Vector, inline, kernel
from qrbench.numerics.compiled.random import Random, fill_normal
from qrbench.numerics.covariance.observed import projection
from qrbench.numerics.linalg.dense import as_column
from qrbench.numerics.linalg.symmetric import (
    Envelope,
    Symmetric,
    add_coloured,
    add_product,
    back_substitute,
    factorise,
    log_determinant,
    whiten,
)
from qrbench.systems.operators import Linear, Operator
from qrbench.systems.operators.operator import apply

_LOG_TWO_PI = float(np.log(2 * np.pi))


def _entry_numbers(envelope: Envelope) -> sparse.csr_array:
    """A symmetric matrix that holds each entry's number, from 1."""
    return Symmetric(envelope, np.arange(1, len(envelope.row) + 1)).sparse()


class Misfit(Struct):
    """The covariance of the observed part of y - h(x); a missing value has a row of the identity."""

    matrix: Symmetric
    seen: Flags
    current: bool  # whether `matrix` belongs to `seen`; clear it when Q or R change
    log_scale: float  # the log-density at zero

    def __init__(self, envelope: Envelope) -> None:
        self.matrix, self.seen = Symmetric(envelope), np.zeros(envelope.size, bool)


@kernel
def restrict(c: Misfit, values: Vector, seen: Flags) -> None:
    """Take the entries between observed values, and factorise."""
    rank, matrix = 0, c.matrix
    for j in range(len(seen)):
        c.current &= c.seen[j] == seen[j]
        c.seen[j] = seen[j]
    if c.current:
        return
    row, column = matrix.envelope.row, matrix.envelope.column
    for e in range(len(values)):
        matrix.values[e] = values[e] if seen[row[e]] and seen[column[e]] else 1.0 * (row[e] == column[e])
    factorise(matrix)
    for j in range(len(seen)):
        rank += seen[j] and matrix.pivots[j] > 0.0
    c.log_scale, c.current = -0.5 * (log_determinant(matrix) + rank * _LOG_TWO_PI), True


@kernel
def subtract_from(y: Vector, seen: Flags, predicted: Matrix) -> None:
    """predicted ← y - predicted, and 0 where y is missing."""
    for j in range(len(y)):
        if seen[j]:
            value = y[j]
            for m in range(predicted.shape[1]):
                predicted[j, m] = value - predicted[j, m]
        else:
            predicted[j].fill(0.0)


@inline
def add_squares(a: Matrix, scale: float, out: Vector) -> None:
    """out += scale * the squared length of each column"""
    for i in range(len(a)):
        for m in range(len(out)):
            out[m] += scale * a[i, m] * a[i, m]


class Proposal(Struct):
    """It follows the Q and R that it is given: call `refresh` when their values change."""

    Q: Symmetric
    R: Symmetric
    observe: Operator
    H: Operator  # its Jacobian, which must be constant
    H_transposed: Operator
    project: Operator
    HQH: Vector  # in the envelope of S
    total: Vector  # HQH + R
    R_entries: Indices
    S: Misfit
    R_seen: Misfit
    dimension: int  # the rank of P, as of the last `draw`

    white: Matrix
    pulled: Matrix
    misfit: Matrix
    observation_white: Matrix
    zeros: Vector

    def __init__(self, Q: Symmetric, observe: Operator, R: Symmetric, particles: int) -> None:
        if not observe.constant:
            raise NotApplicableError(
                "the optimal proposal needs a linear observation operator with a constant H", code="varying-h"
            )
        linear = observe if isinstance(observe, Linear) else Linear(observe.jacobian(np.zeros(Q.size)))
        self.observe, H = observe, linear.sparse
        envelope = Envelope.around(abs(H) @ _entry_numbers(Q.envelope) @ abs(H).T).union(R.envelope)
        self.Q, self.R, self.H, self.H_transposed = Q, R, linear, Linear(H.T)
        self.project = Linear(projection(H, Q.envelope, envelope))
        self.HQH, self.total = np.zeros((2, len(envelope.row)))
        self.R_entries, self.S, self.R_seen = (
            envelope.locate(R.envelope),
            Misfit(envelope),
            Misfit(R.envelope),
        )
        self.white, self.pulled = np.zeros((2, Q.size, particles))
        self.misfit, self.observation_white = np.zeros((2, R.size, particles))
        self.zeros = np.zeros(R.size)
        factorise(Q)
        refresh(self)


@kernel
def refresh(g: Proposal) -> None:
    """Take note of new values of Q and R. Q must be factorised."""
    apply(g.project, as_column(g.Q.values), as_column(g.HQH))
    for e in range(len(g.HQH)):
        g.total[e] = g.HQH[e]
    for e in range(len(g.R_entries)):
        g.total[g.R_entries[e]] += g.R.values[e]
    g.S.current = g.R_seen.current = False


@kernel
def compare(g: Proposal, y: Vector, seen: Flags, centres: Matrix) -> None:
    """misfit ← y - h(centres)"""
    _compare(g, g.observe, y, seen, centres)


@inline
def _compare(g: Proposal, h: Operator, y: Vector, seen: Flags, centres: Matrix) -> None:
    restrict(g.S, g.total, seen)
    apply(h, centres, g.misfit)
    subtract_from(y, seen, g.misfit)


@kernel
def add_gain(g: Proposal, whitened: Matrix, out: Matrix) -> None:
    """out += K misfit, from the whitened misfit, which is overwritten."""
    back_substitute(g.S.matrix, whitened)
    apply(g.H_transposed, whitened, g.pulled)
    add_product(g.Q, g.pulled, 1.0, out)


@kernel
def draw(g: Proposal, random: Random, y: Vector, seen: Flags, centres: Matrix) -> None:
    """Replace each centre by a draw from its proposal."""
    _perturb(g, g.observe, random, y, seen, centres)
    add_gain(g, g.misfit, centres)


@kernel
def _perturb(g: Proposal, h: Operator, random: Random, y: Vector, seen: Flags, centres: Matrix) -> None:
    """centres += η, and misfit ← the whitened y + ε - h(centres). Noise that has no effect is zeroed."""
    restrict(g.R_seen, g.R.values, seen)
    fill_normal(random, g.white)
    fill_normal(random, g.observation_white)
    add_coloured(g.Q, g.white, centres)
    _compare(g, h, y, seen, centres)
    g.dimension = g.Q.size
    for i in range(g.Q.size):
        if g.Q.pivots[i] == 0.0:
            g.white[i].fill(0.0)
            g.dimension -= 1
    for j in range(len(seen)):
        if seen[j] and g.R_seen.matrix.pivots[j] > 0.0:
            g.dimension += 1
        else:
            g.observation_white[j].fill(0.0)
        g.dimension -= seen[j] and g.S.matrix.pivots[j] > 0.0
    add_coloured(g.R_seen.matrix, g.observation_white, g.misfit)
    whiten(g.S.matrix, g.misfit)


@kernel
def draw_offsets(g: Proposal, random: Random, seen: Flags, offsets: Matrix, squares: Vector) -> None:
    """Draws z from N(0, P), and zᵀ P⁻¹ z: the ξᵀξ that a square factor of P would need to give z.

    The white noise behind η and ε splits into two orthogonal parts, of which one makes z and the
    other the whitened ε - H η. So zᵀ P⁻¹ z is a difference of squared lengths, and needs no inverse.
    """
    offsets.fill(0.0)
    squares.fill(0.0)
    _perturb(g, g.H, random, g.zeros, seen, offsets)
    add_squares(g.white, 1.0, squares)
    add_squares(g.observation_white, 1.0, squares)
    add_squares(g.misfit, -1.0, squares)
    add_gain(g, g.misfit, offsets)
