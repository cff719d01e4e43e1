"""A few unbounded parameters θ that always give valid covariances, and their prior.

θ gives coefficients, and each entry of Q and R is a fixed weight times one coefficient. The
innovation covariance is therefore linear in the coefficients.
"""

from typing import NamedTuple

import numpy as np
import scipy  # its subpackages load on first use

from qrbench import InputError, Symmetric
from qrbench.toolkit import (
    Covariance,
    Flags,
    Indices,
    Matrix,
    Struct,
    Structure,
    Vector,
    inline,
    kernel,
    linalg,
)

_FIXED, _SCALES, _CURVE, _MOVING_AVERAGE, _FACTOR = range(5)
_LENGTH_SPREAD, _CORRELATION_SPREAD = 1.5, 0.5


class _Block(NamedTuple):
    """A diagonal block. Its first parameters are log factors on the variance coefficients named."""

    kind: int
    component: Indices  # the coefficient of each entry
    weight: Vector
    variances: Indices = np.zeros(1, int)
    shape: Vector = np.empty(0)  # the other parameters, at the first guess
    longest: float = np.inf

    @property
    def size(self) -> int:
        return len(self.variances) + len(self.shape)


def _scaled(values: Vector) -> _Block:
    return _Block(_SCALES, np.zeros(len(values), int), values)


def _block(structure: Structure, values: Vector) -> _Block:
    """All of a structure's parameters, where they can be made unbounded; otherwise one scale."""
    envelope, cell = structure.envelope, structure.cell
    variances = values[envelope.diagonal]
    if structure.count == 0:
        return _Block(_FIXED, np.zeros(len(values), int), values, np.empty(0, int))
    if structure.count == 1 or variances.min() <= 0:
        return _scaled(values)
    if len(values) == structure.size:
        return _Block(_SCALES, cell, values, cell)
    weight = np.where(cell >= 0, np.sqrt(variances[envelope.row] * variances[envelope.column]), 0.0)
    guess, component, bands = Symmetric(envelope, values), np.maximum(cell, 0), int(cell.max())
    ring = getattr(structure, "periodic", False)
    if structure.kind == "parametric":
        whole = bands == (structure.size // 2 if ring else structure.size - 1)
        longest = np.inf if whole else _longest_when_cut(bands)
        # Well below one grid step all lengths look alike, so a prior there would rule out correlation.
        length = min(max(structure.parameters(guess)[1], 0.5), longest)
        return _Block(_CURVE, component, weight, shape=np.log([length]), longest=longest)
    if structure.kind == "homogeneous" and bands < 20 and not (ring and 2 * bands >= structure.size):
        wanted = structure.parameters(guess)[1:] / variances[0]
        taps = scipy.optimize.least_squares(lambda a: _autocorrelations(a) - wanted, np.zeros(bands)).x
        return _Block(_MOVING_AVERAGE, component, weight, shape=taps)
    if structure.unconstrained and linalg.factorise(guess) and guess.pivots.all():
        unit_factor = guess.factor * guess.pivots[envelope.row]
        shape = unit_factor[envelope.row != envelope.column]
        return _Block(_FACTOR, cell, weight, envelope.diagonal, shape)
    return _scaled(values)


def _autocorrelations(taps: Vector) -> Vector:
    a = np.r_[1.0, taps]
    return np.correlate(a, a, "full")[len(a) :] / (a @ a)


def _longest_when_cut(bands: int) -> float:
    """Up to this length, what the cut removes is less than the least of the whole curve's spectrum."""
    ratio = scipy.optimize.brentq(lambda r: (1 - r) ** 2 - 2 * (1 + r) * r ** (bands + 1), 0, 1)
    return float(-1 / np.log(ratio))


def _reduced(c: Covariance, level: int) -> list[_Block]:
    """Level 0 keeps all parameters; 1, each block's scale and length; 2, its scale; 3, one scale."""
    leaves = c.structure.leaves
    pieces = np.split(c.values, np.cumsum([len(leaf.cell) for leaf in leaves])[:-1])
    blocks = []
    for leaf, values in zip(leaves, pieces):
        whole = leaf.count == 0 or level == 0 or (level == 1 and leaf.kind == "parametric")
        blocks.append(_block(leaf, values) if whole else _scaled(values))
    return blocks


class Parameters(Struct):
    """At most `limit` parameters for Q and R together. Coefficients of Q come first.

    Methods work in coordinates z: the parameters, turned by `align`.
    """

    # A row a block.
    kinds: Indices
    first_parameter: Indices
    first_coefficient: Indices
    longest: Vector

    Q_component: Indices
    Q_weight: Vector
    R_component: Indices
    R_weight: Vector
    Q_count: int
    count: int  # of coefficients
    size: int  # of θ
    current: Vector  # the coefficients that the filter runs on

    theta: Vector
    amplitude: Flags  # of each coordinate: whether it is the logarithm of a variance
    share: Vector
    pivot: int

    def __init__(
        self, Q: Covariance, R: Covariance, limit: int, spread: float, plain_Q: bool = False
    ) -> None:
        if not 0 < spread <= 3:
            raise InputError(f"The prior's spread must be above 0 and at most 3 decades, not {spread}.")
        if limit < 2:
            raise InputError(f"The most parameters must be at least 2, not {limit}.")
        levels = [3 if plain_Q else 0, 0]
        while True:
            split = [_reduced(c, level) for c, level in zip((Q, R), levels)]
            counts = [sum(block.size for block in blocks) for blocks in split]
            counts = [min(count, 1) if level == 3 else count for count, level in zip(counts, levels)]
            if sum(counts) <= limit:
                break
            levels[int(np.argmax(counts))] += 1
        self.notes = [
            f"{name} has {c.structure.count} parameters; only {count} estimated, scaling the starting value."
            for name, c, count in zip("QR", (Q, R), counts)
            if count < c.structure.count
        ]
        blocks: list[_Block] = []
        self.Q_component, self.Q_weight = self._append(blocks, split[0], levels[0] == 3)
        self.Q_count, self.Q_parameters = self.count, counts[0]
        self.R_component, self.R_weight = self._append(blocks, split[1], levels[1] == 3)
        self._lay_out(blocks, spread * np.log(10))

    def _append(self, blocks: list[_Block], new: list[_Block], merge: bool) -> tuple[Indices, Vector]:
        components, shared = [], None
        for block in new:
            if merge and block.size and shared is not None:
                components.append(block.component + shared)
                continue
            shared = self.count if block.size else shared
            components.append(block.component + self.count)
            self.count += int(block.component.max()) + 1
            blocks.append(block)
        return np.concatenate(components), np.concatenate([block.weight for block in new])

    def _lay_out(self, blocks: list[_Block], spread: float) -> None:
        self.kinds = np.array([block.kind for block in blocks])
        self.longest = np.array([block.longest for block in blocks])
        self.first_parameter = np.cumsum([0, *(block.size for block in blocks)])
        self.first_coefficient = np.cumsum([0, *(block.component.max() + 1 for block in blocks)])
        prior = []
        for block, first in zip(blocks, self.first_coefficient):
            width = _LENGTH_SPREAD if block.kind == _CURVE else _CORRELATION_SPREAD
            prior += [(0.0, spread, first + variance) for variance in block.variances]
            prior += [(value, width, -1) for value in block.shape]
        self.prior_mean, self.prior_sd, self.variance_of = map(np.array, zip(*prior))
        self.size, self.amplitude, self.pivot = len(prior), self.variance_of >= 0, -1
        self.theta, self.share = np.zeros((2, self.size))
        self.current = np.empty(self.count)
        coefficients(self, self.prior_mean, self.current)

    def slopes(self) -> Matrix:
        """The coefficients' derivatives, a row a parameter; off the first guess, where zeros hide some."""
        table, step = np.empty((2, self.size, self.count)), 1e-5
        for i, change in enumerate(step * np.eye(self.size)):
            coefficients(self, self.prior_mean + 0.1 + change, table[0, i])
            coefficients(self, self.prior_mean + 0.1 - change, table[1, i])
        return (table[0] - table[1]) / (2 * step)

    def align(self, contributions: Vector) -> None:
        """Replace the log variances by the log of their sum, so weighted, and their log ratios.

        Innovations pin down that sum long before its terms. In θ the posterior is a thin curved
        ridge, which neither a grid nor a kernel can follow; in z the ridge lies along the axes.
        """
        share = np.where(self.amplitude, contributions[self.variance_of], 0.0)
        if share.sum() > 0:
            self.share, self.pivot = share / share.sum(), int(share.argmax())

    def coordinates(self, theta: Matrix) -> Matrix:
        """z of each row of parameters. The map keeps volumes."""
        if self.pivot < 0:
            return theta
        z = theta - self.amplitude * theta[:, [self.pivot]]
        z[:, self.pivot] = np.log(np.exp(theta) @ self.share)
        return z

    def prior_covariance(self) -> Matrix:
        """Of z, linearised at the first guess."""
        slope = np.eye(self.size)
        if self.pivot >= 0:
            slope[:, self.pivot] -= self.amplitude
            slope[self.pivot] = self.share
        return slope * self.prior_sd**2 @ slope.T


@kernel
def coefficients(p: Parameters, z: Vector, out: Vector) -> None:
    """The coefficients at the coordinates z. Leaves the parameters in `theta`."""
    shift = 0.0
    if p.pivot >= 0:
        total = 0.0
        for i in range(len(z)):
            total += p.share[i] * (1.0 if i == p.pivot else np.exp(z[i]))
        shift = z[p.pivot] - np.log(total)
    for i in range(len(z)):
        p.theta[i] = (0.0 if i == p.pivot else z[i]) + (shift if p.amplitude[i] else 0.0)
    for b in range(len(p.kinds)):
        theta = p.theta[p.first_parameter[b] : p.first_parameter[b + 1]]
        c = out[p.first_coefficient[b] : p.first_coefficient[b + 1]]
        if p.kinds[b] == _FIXED:
            c[0] = 1.0
        elif p.kinds[b] == _SCALES:
            for i in range(len(c)):
                c[i] = np.exp(theta[i])
        elif p.kinds[b] == _CURVE:
            c[0], ratio = np.exp(theta[0]), np.exp(-1.0 / min(np.exp(theta[1]), p.longest[b]))
            for i in range(1, len(c)):
                c[i] = c[i - 1] * ratio if c[i - 1] * ratio > 1e-30 * c[0] else 0.0
        elif p.kinds[b] == _MOVING_AVERAGE:
            _moving_average(theta, c)
        else:
            _factor_product(theta, c)


@inline
def _moving_average(theta: Vector, c: Vector) -> None:
    """The autocovariances of white noise under the taps 1, θ[1], θ[2], ..., with variance exp θ[0]."""
    for lag in range(len(c)):
        c[lag] = theta[lag] if lag else 1.0
        for i in range(1, len(c) - lag):
            c[lag] += theta[i] * theta[i + lag]
    scale = np.exp(theta[0]) / c[0]
    for lag in range(len(c)):
        c[lag] *= scale


@inline
def _factor_product(theta: Vector, c: Vector) -> None:
    """Log variances, and the correlations of L Lᵀ for a unit lower triangular L."""
    size = int(np.sqrt(2.0 * len(c)))
    for i in range(size):
        row, left = i * (i + 1) // 2, size + i * (i - 1) // 2
        for j in range(i + 1):
            c[row + j] = theta[left + j] if j < i else 1.0
            for k in range(j):
                c[row + j] += theta[left + k] * theta[size + j * (j - 1) // 2 + k]
        c[row + i] = np.sqrt(np.exp(theta[i]) / c[row + i])  # for now, the factor on this row and column
        for j in range(i):
            c[row + j] *= c[row + i] * c[j * (j + 3) // 2]
    for i in range(size):
        c[i * (i + 3) // 2] = np.exp(theta[i])


@kernel
def tabulate(p: Parameters, points: Matrix, table: Matrix, theta: Matrix) -> None:
    """For each row of `points`, its coefficients in a column of `table` and its parameters in `theta`."""
    column = np.empty(p.count)
    for k in range(len(points)):
        coefficients(p, points[k], column)
        for j in range(p.count):
            table[j, k] = column[j]
        linalg.copy(p.theta, theta[k])


@kernel
def install(c: Covariance, component: Indices, weight: Vector, current: Vector) -> None:
    if c.free:
        for e in range(len(weight)):
            c.values[e] = weight[e] * current[component[e]]
        linalg.factorise(c)
