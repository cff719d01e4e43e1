"""The parameters of Q and R as extra state variables of an EnKF."""

import numpy as np

from qrbench import Estimate, InputError, Method, Problem, Symmetric
from qrbench.toolkit import (
    Covariance,
    Filter,
    Flags,
    Matrix,
    Struct,
    Vector,
    advance,
    analyse_perturbed,
    kernel,
    linalg,
    measure,
)
from qrbench_methods._systems import require_still_sensors


class StateAugmentation(Method):
    """Lets an EnKF update each member's own log factors on Q and R. A negative control: known to fail.

    A member's variances set the size of its errors but not their sign, so they are uncorrelated with what it
    predicts. Their gain is sampling noise: the factors wander, and stop when their spread has collapsed.

    Choices. Only a factor on each starting value is estimated; the result is that of the mean logarithm. With
    localisation, the factors' gain is multiplied by the mean of the taper, without which it is unstable.
    """

    name = "state-augmentation"
    revision = 2
    family = "bayesian"
    mark = "published"
    online = True
    source = "Schmidt (1966); its failure: Stroud and Bengtsson (2007), DelSole and Yang (2010)"
    source_checked = "Tandeo et al. (2020), section 4a."
    needs = "an ensemble"
    cost = "one ensemble filter pass"
    assumes = ("additive",)
    tunable = {"spread": (0.25, 0.5, 0.75, 1.0)}

    spread: float = 1.0
    """The prior's standard deviation of each factor, in decades."""
    members: int | None = None

    def estimate(self, problem: Problem, rng: np.random.Generator) -> Estimate:
        if not 0 < self.spread <= 3:
            raise InputError(f"The prior's spread must be above 0 and at most 3 decades, not {self.spread}.")
        f = Filter(problem, rng, "enkf", members=self.members)
        require_still_sensors(f)
        Q, R = (
            Factors(c, self.spread * np.log(10) * rng.normal(size=f.members.shape[1])) for c in (f.Q, f.R)
        )
        # A parameter belongs to no place, so it gets the mean of the state variables' updates.
        taper = f.tapers.cross.sum() / (problem.n * problem.p) if f.localised else 1.0
        _run(f, Q, R, taper)
        notes = [
            f"{name} has {c.structure.count} parameters; only 1 estimated, scaling the starting value."
            for name, c in zip("QR", (f.Q, f.R))
            if c.structure.count > 1
        ]
        return f.result(self.estimates, notes=notes)


class Factors(Struct):
    """Each member's factor on the free part of a first guess."""

    covariance: Covariance
    guess: Symmetric
    free: Flags  # the variables whose error is unknown
    logs: Matrix  # one row
    anomalies: Matrix
    mean: Vector
    roots: Matrix  # the factors on standard deviations
    white: Matrix

    def __init__(self, covariance: Covariance, logs: Vector) -> None:
        self.covariance, self.guess = covariance, covariance.current()
        self.free = covariance.structure.cell[covariance.envelope.diagonal] >= 0
        self.logs = (logs - logs.mean())[None]
        self.anomalies, self.mean = np.zeros_like(self.logs), np.zeros(1)
        self.roots, self.white = np.exp(self.logs / 2), np.zeros((covariance.size, len(logs)))
        linalg.factorise(self.guess)


@kernel
def _run(f: Filter, Q: Factors, R: Factors, taper: float) -> None:
    misfit = f.work
    while advance(f):
        if not f.fresh[f.time]:
            _add_errors(f, Q, f.members)
        if f.count == 0:
            continue
        measure(f)
        _scale_guess(
            R, linalg.row_dot(R.roots, 0, R.roots, 0) / misfit.shape[1]
        )  # what the perturbations have
        misfit.fill(0.0)
        _add_errors(f, R, misfit)
        analyse_perturbed(f, misfit)
        _update(f, Q, misfit, taper)
        _update(f, R, misfit, taper)


@kernel
def _add_errors(f: Filter, factors: Factors, out: Matrix) -> None:
    white = factors.white
    linalg.fill_normal(f.random, white)
    for i in range(len(white)):
        if factors.free[i]:
            for m in range(white.shape[1]):
                white[i, m] *= factors.roots[0, m]
    linalg.centre(white, np.empty(len(white)), white)
    linalg.add_coloured(factors.guess, white, out)


@kernel
def _update(f: Filter, factors: Factors, solved_misfit: Matrix, taper: float) -> None:
    """The Kalman update of the logarithms, through their sample covariance with the observed members."""
    logs = factors.logs
    if not factors.covariance.free:
        return
    linalg.centre(logs, factors.mean, factors.anomalies)
    for j in range(len(solved_misfit)):
        covariance = linalg.row_dot(factors.anomalies, 0, f.Y, j) / (logs.shape[1] - 1)
        linalg.add(solved_misfit[j], taper * covariance, logs[0])
    for m in range(logs.shape[1]):
        factors.roots[0, m] = np.exp(0.5 * logs[0, m])
    linalg.centre(logs, factors.mean, factors.anomalies)
    _scale_guess(factors, np.exp(factors.mean[0]))


@kernel
def _scale_guess(factors: Factors, factor: float) -> None:
    c = factors.covariance
    for e in range(len(c.values)):
        c.values[e] = factors.guess.values[e] * (factor if factors.free[c.envelope.row[e]] else 1.0)
