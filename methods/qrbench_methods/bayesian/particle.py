"""The Bayesian adaptive filter with its posterior held by particles."""

import numpy as np

from qrbench import Estimate, InputError, Method, Problem, Symmetric
from qrbench.toolkit import Matrix, Schedule, Struct, Vector, kernel, linalg
from qrbench_methods._one_innovation.cycle import Cycle, average, finish_cycle
from qrbench_methods._one_innovation.densities import log_likelihoods, normalise, retention
from qrbench_methods._one_innovation.parameters import Parameters, tabulate

_MOST_STAGES = 30


class BayesParticle(Method):
    """Reweights a cloud of parameter values by each innovation's likelihood; resamples with a kernel.

    Deviations. The filter, likelihood and mean are those of bayes-grid, and the parameters those of
    bayes-normal. The kernel shrinks towards the mean (Liu and West 2001), and the cloud's means and
    variances are restored after it. A likelihood that would leave few particles is taken in stages.

    Limits. As for bayes-grid, the split of H Q Hᵀ + R into terms of the same shape is not learned; here it
    also wanders with each resampling. The cloud cannot come back from where it has no particles, so a Q that
    is a small part of the innovation can be lost towards zero in the first cycles.
    """

    name = "bayes-particle"
    revision = 3
    family = "bayesian"
    mark = "improved"
    no_published_form = (
        "The papers give each member its own draw of the parameters, and so its own gain. The shared filters "
        "have one gain for all members, and the papers' resampling is not known here."
    )
    online = True
    source = "Frei and Künsch (2012), Mon. Wea. Rev. 140; Stroud, Katzfuss and Wikle (2018)"
    source_checked = "Tandeo et al. (2020), section 4a."
    needs = "few parameters; the tangent linear model where time steps have no observations"
    tangent = True
    cost = "one filter pass, and a Cholesky factorisation per cycle and particle"
    assumes = ()
    tunable = {"jitter": (0.15, 0.3, 0.5, 0.7)}

    particles: int | None = None
    """By default 200; 40 with more than 100 observations a time step."""
    jitter: float = 0.7
    """The kernel's width, in standard deviations of the posterior."""
    most_parameters: int = 12
    spread: float = 1.0
    """The prior's standard deviation of each variance, in decades."""
    speed: float = 1.0
    """1 is Bayes' rule; more forgets the early cycles."""
    memory: float = 200.0
    filter: str | None = None
    members: int | None = None

    def estimate(self, problem: Problem, rng: np.random.Generator) -> Estimate:
        if (self.particles is not None and self.particles < 10) or not 0 < self.jitter <= 1:
            raise InputError("bayes-particle needs at least 10 particles, and 0 < jitter <= 1.")
        schedule = Schedule(problem, self.speed, memory=self.memory)
        cycle = Cycle(problem, rng, self.filter, self.members, self.most_parameters, self.spread)
        cycle.align()
        count = self.particles or (200 if problem.p <= 100 else 40)
        _run(cycle, Cloud(cycle.parameters, count, rng), schedule, self.jitter)
        return cycle.result()


class Cloud(Struct):
    points: Matrix  # a row a particle
    table: Matrix  # their coefficients
    log_weights: Vector
    weights: Vector
    covariance: Symmetric
    widest: Vector  # forgetting stops at the prior's variances

    def __init__(self, p: Parameters, count: int, rng: np.random.Generator) -> None:
        self.points = p.coordinates(rng.normal(p.prior_mean, p.prior_sd, (count, p.size)))
        self.table, self.widest = np.empty((p.count, count)), np.diag(p.prior_covariance()).copy()
        self.log_weights, self.weights = np.zeros((2, count))
        self.covariance = linalg.zeros(p.size)
        tabulate(p, self.points, self.table, np.empty_like(self.points))


@kernel
def _run(c: Cycle, cloud: Cloud, schedule: Schedule, jitter: float) -> None:
    count, widening = len(cloud.weights), 1.0
    latest, trial = np.empty(count), np.empty(count)
    while True:
        widening /= retention(schedule, c.f.cycle)
        left = 1.0  # of the likelihood's exponent
        for stage in range(_MOST_STAGES):
            log_likelihoods(c.densities, cloud.table, latest, trial)
            taken = left
            while True:
                linalg.copy(cloud.log_weights, trial)
                linalg.add(latest, taken, trial)
                effective = normalise(trial, cloud.weights)
                if effective > 0.3 * count or stage == _MOST_STAGES - 1:
                    break
                taken *= 0.5
            linalg.copy(trial, cloud.log_weights)
            left -= taken
            average(c, cloud.points, cloud.weights)
            if left > 0.0 or effective < 0.5 * count or widening > 1.2:
                _renew(c, cloud, jitter, widening)
                widening = 1.0
            if left <= 0.0:
                break
        if not finish_cycle(c):
            return


@kernel
def _renew(c: Cycle, cloud: Cloud, jitter: float, widening: float) -> None:
    """Resample and jitter, keeping the mean and multiplying the variances by `widening`."""
    points, weights, covariance = cloud.points, cloud.weights, cloud.covariance
    count, size = points.shape
    mean, unbiased = np.zeros(size), 1.0
    for k in range(count):
        linalg.add(points[k], weights[k], mean)
        unbiased -= weights[k] ** 2
    covariance.values.fill(0.0)
    for e in range(len(covariance.values)):
        i, j = covariance.envelope.row[e], covariance.envelope.column[e]
        for k in range(count):
            covariance.values[e] += weights[k] * (points[k, i] - mean[i]) * (points[k, j] - mean[j])
        covariance.values[e] /= max(unbiased, 0.5)
    linalg.factorise(covariance)
    white, noise, moved = np.empty((size, count)), np.zeros((size, count)), np.empty((size, count))
    linalg.fill_normal(c.f.random, white)
    linalg.add_coloured(covariance, white, noise)
    parent, ahead = 0, weights[0] * count - linalg.uniform(c.f.random)
    for k in range(count):
        while ahead < k and parent < count - 1:
            parent += 1
            ahead += weights[parent] * count
        for i in range(size):
            moved[i, k] = np.sqrt(1.0 - jitter**2) * points[parent, i] + jitter * noise[i, k]
    # Restore the moments exactly: over hundreds of renewals their sampling errors would add up.
    linalg.centre(moved, np.empty(size), moved)
    for i in range(size):
        variance = linalg.row_dot(moved, i, moved, i) / (count - 1)
        before = covariance.values[covariance.envelope.diagonal[i]]
        wanted = min(widening * before, max(before, cloud.widest[i]))
        stretch = np.sqrt(wanted / variance) if variance > 0.0 else 0.0
        for k in range(count):
            points[k, i] = mean[i] + stretch * moved[i, k]
    cloud.log_weights.fill(0.0)
    tabulate(c.parameters, points, cloud.table, moved.reshape((count, size)))
