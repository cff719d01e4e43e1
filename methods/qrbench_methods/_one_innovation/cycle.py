"""A filter whose innovation covariance is known as a function of the parameters.

As in Stroud et al. (2018), the last analysis is taken not to depend on the parameters. The innovation
then has the covariance H P Hᵀ + H (Σ M Q Mᵀ) Hᵀ + R, where P is the forecast without model error and
the sum runs over the steps since that analysis.
"""

from typing import Any

import numpy as np
from scipy import sparse

from qrbench import Coded, Estimate, NotApplicableError, Problem, Symmetric
from qrbench.toolkit import (
    LARGEST_DENSE,
    Filter,
    Flags,
    Matrix,
    Struct,
    Tensor,
    Vector,
    add_model_error,
    advance,
    analyse,
    kernel,
    linalg,
    measure,
    nearest_valid,
    perturb,
)
from qrbench_methods._one_innovation.densities import Densities
from qrbench_methods._one_innovation.parameters import Parameters, coefficients, install
from qrbench_methods._systems import constant_H, require_still_sensors, settled


class Cycle(Struct):
    """A filter that stands at a forecast, with the terms of its innovation covariance in `densities`."""

    f: Filter
    parameters: Parameters
    densities: Densities
    counts: Flags  # the rows that inform the parameters
    taper: Vector
    steady: bool  # whether H is constant and there is no G
    direct: Matrix  # H B Hᵀ for each coefficient's part B of Q; zero unless `steady`
    parts: Tensor  # each B, as far as `carried` has room
    carried: Tensor  # Σ M B Mᵀ over the steps before the last; empty if not needed, or too large
    clean: Matrix  # the members without model error
    moved: Matrix
    Y: Matrix
    observed_mean: Vector
    square: Matrix
    projected: Matrix

    def __init__(
        self, problem: Problem, rng: Any, scheme: str | None, members: int | None, limit: int, spread: float
    ) -> None:
        """Runs to the first forecast that has model error in it."""
        gaps = np.isnan(problem.observations[1:]).all(axis=1).any()
        self.steady = problem.observe.constant and problem.G is None
        varies, large = gaps or not self.steady, problem.n > LARGEST_DENSE
        self.f = f = Filter(problem, rng, scheme, members=members, linearise=varies and not large)
        require_still_sensors(f)
        self.counts = settled(problem)
        self._parametrise(limit, spread, plain_Q=varies and large)
        self.confounded = not varies and self._simplify(limit, spread)
        p = self.parameters
        if varies and large and p.Q_count > 1:
            raise NotApplicableError(
                f"past {LARGEST_DENSE} variables, a partly fixed Q needs a constant H at every step, and no G"
            )
        self.carried = np.zeros((p.Q_count if varies and not large else 0, *f.M.shape))
        self.parts = np.zeros((len(self.carried), *(f.Q.size if len(self.carried) else 0,) * 2))
        for j, part in enumerate(self.parts):
            part[:] = self._part(j)
        self.clean, self.moved = np.zeros((2, *f.members.shape))
        self.Y, self.observed_mean = np.zeros_like(f.Y), np.zeros(problem.p)
        self.square, self.projected = np.zeros_like(f.M), np.zeros_like(f.H)
        _install(self)
        if not next_forecast(self):
            raise NotApplicableError("it needs an observation after the first time step")

    def align(self) -> None:
        self.parameters.align(self.densities.contributions(self.parameters.current))

    def _part(self, j: int) -> Symmetric:
        return Symmetric(self.f.Q.envelope, self.parameters.Q_weight * (self.parameters.Q_component == j))

    def _parametrise(self, limit: int, spread: float, plain_Q: bool) -> None:
        f = self.f
        self.parameters = p = Parameters(f.Q, f.R, limit, spread, plain_Q)
        envelope, parts = f.S.envelope, []
        if self.steady:
            H = constant_H(f.problem).sparse
            for j in range(p.Q_count):
                parts.append(H @ self._part(j).sparse() @ H.T)
                envelope = envelope.union(Symmetric.of(sparse.tril(parts[-1])).envelope)
        self.direct = np.zeros((p.Q_count, len(envelope.row)))
        for j, part in enumerate(parts):
            self.direct[j] = part[envelope.row, envelope.column]
        taper = Symmetric(f.S.envelope, f.tapers.observation if f.localised else 1.0)
        self.taper = taper.on(envelope).values
        self.densities = Densities(Symmetric(envelope), f, p)

    def _simplify(self, limit: int, spread: float) -> bool:
        """Fall back on scale factors where one step cannot tell the parameters apart.

        Returns whether Q and R can still be traded against each other.
        """
        plain_Q = self._blind_directions(self.parameters.Q_parameters) > 0
        if plain_Q:
            self._parametrise(limit, spread, plain_Q)
            if self._blind_directions(self.parameters.Q_parameters):
                raise NotApplicableError(
                    "the unknown model error takes more than one step to be observed", code="not-observable"
                )
        if self.parameters.size > 2 and self._blind_directions(self.parameters.size):
            self._parametrise(2, spread, plain_Q)
        return self._blind_directions(self.parameters.size) > 0

    def _blind_directions(self, count: int) -> int:
        """In how many directions the first `count` parameters leave H Q Hᵀ + R unchanged."""
        d, p = self.densities, self.parameters
        slopes, diagonal = p.slopes()[:count], d.envelope.diagonal
        changes = slopes[:, : p.Q_count] @ self.direct + slopes[:, d.R_component] * d.R_weight
        # Free of the units of the observations, and of the size of each parameter's effect.
        scale = np.sqrt(abs(changes[:, diagonal]).sum(axis=0))
        changes /= np.maximum(scale[d.envelope.row] * scale[d.envelope.column], np.finfo(float).tiny)
        changes /= np.maximum(np.linalg.norm(changes, axis=1, keepdims=True), np.finfo(float).tiny)
        return count - int(np.linalg.matrix_rank(changes, 1e-7)) if count else 0

    def result(self) -> Estimate:
        f, p = self.f, self.parameters
        estimate = f.result(("Q", "R"), notes=p.notes)
        # A mean of parametric covariances is not quite one itself.
        for name, c in (("Q", f.Q), ("R", f.R)):
            if c.structure.curved:
                setattr(estimate, name, nearest_valid(c.structure, c, c)[0])
        if self.confounded:
            estimate.warnings.append(
                Coded(
                    "not-identified",
                    "One cycle's likelihood sees only the sum H Q Hᵀ + R here, so the starting values, "
                    "not the data, decide how it is split.",
                )
            )
        return estimate


@kernel
def next_forecast(c: Cycle) -> bool:
    """Go to the next observed row and split its innovation covariance. False when there is none."""
    f, steps = c.f, 0
    c.carried.fill(0.0)
    while advance(f):
        if f.fresh[f.time]:
            steps = 0
            c.carried.fill(0.0)
        if f.ensemble and steps == 0:
            linalg.copy(f.members, c.clean)
        elif f.ensemble:
            linalg.apply(f.model, c.clean, c.moved)
            linalg.copy(c.moved, c.clean)
        if steps > 0:
            for j in range(len(c.carried)):
                linalg.product(f.M, c.carried[j], c.square)
                linalg.product_transposed(c.square, f.M, c.carried[j])
        perturb(f)
        steps += not f.fresh[f.time]
        if f.count > 0:
            measure(f)
            if steps > 0 and c.counts[f.time]:
                _split(c, steps)
                return True
            analyse(f)
            steps = 0
            c.carried.fill(0.0)
        else:
            _add_step_error(c)
    return False


@kernel
def _add_step_error(c: Cycle) -> None:
    for j in range(len(c.carried)):
        add_model_error(c.f, c.parts[j], c.carried[j])


@kernel
def _split(c: Cycle, steps: int) -> None:
    f, d, current = c.f, c.densities, c.parameters.current
    envelope, scale = d.layout.envelope, 1.0 / max(f.members.shape[1] - 1, 1)
    linalg.copy(c.direct, d.parts)
    if f.ensemble:
        linalg.apply(f.observe, c.clean, c.Y)
        linalg.centre(c.Y, c.observed_mean, c.Y)
        linalg.sampled_product(d.layout, c.Y, c.Y, c.taper, scale, d.background)
    if steps > 1 or not c.steady:
        if len(c.carried) == 0:
            # Too large for matrices: the two ensembles differ by a sample of the cycle's model error.
            linalg.add(f.Y, -1.0, c.Y)
            linalg.sampled_product(d.layout, c.Y, c.Y, c.taper, scale / current[0], d.parts[0])
        elif not c.steady:
            _add_step_error(c)
        for j in range(len(c.carried)):
            linalg.product(f.H, c.carried[j], c.projected)
            for e in range(len(c.taper)):
                d.parts[j, e] += c.taper[e] * linalg.row_dot(
                    c.projected, envelope.row[e], f.H, envelope.column[e]
                )
    if not f.ensemble:
        linalg.copy(f.HPH.values, d.background)
        for j in range(len(d.parts)):
            linalg.add(d.parts[j], -current[j], d.background)


@kernel
def _install(c: Cycle) -> None:
    p = c.parameters
    install(c.f.Q, p.Q_component, p.Q_weight, p.current)
    install(c.f.R, p.R_component, p.R_weight, p.current)


@kernel
def finish_cycle(c: Cycle) -> bool:
    """Analyse with the Q and R of the forecast, go on with the `current` ones, and forecast again."""
    analyse(c.f)
    _install(c)
    return next_forecast(c)


@kernel
def average(c: Cycle, points: Matrix, weights: Vector) -> None:
    """Go on with the weighted mean of the `points`, each a row of coordinates.

    Those are logarithms. Where the data say nothing, a mean of the variances themselves would be the wide
    prior's, 14 times the starting value.
    """
    mean = np.zeros(points.shape[1])
    for k in range(len(weights)):
        linalg.add(points[k], weights[k], mean)
    coefficients(c.parameters, mean, c.parameters.current)
