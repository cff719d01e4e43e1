"""The Bayesian adaptive filter with its posterior on a grid."""

import numpy as np
from scipy.special import expit

from qrbench import Estimate, InputError, Method, Problem
from qrbench.toolkit import Matrix, Schedule, Struct, Tensor, Vector, kernel, linalg
from qrbench_methods._one_innovation.cycle import Cycle, average, finish_cycle
from qrbench_methods._one_innovation.densities import Densities, log_likelihoods, normalise, retention
from qrbench_methods._one_innovation.parameters import tabulate

_MOST_AXES = 3
_MOST_MOVES = 30  # of the grid in one cycle
_DEEP, _DEEPEST, _HIGHEST_RISE = 100.0, 1e12, 10.0  # differences in log-likelihood
# Cycles times entries of S times parameter values: one replay then takes about a tenth of a second.
_LARGEST_REPLAY = 3e7


class BayesGrid(Method):
    """Multiplies weights on a grid of parameters by each innovation's likelihood; returns the posterior mean.

    Deviations. The filter runs on the posterior mean of Q and R from before each innovation, where the paper
    gives each member its own draw and gain from after it. An ensemble's gain comes from the members with
    their model errors added. The prior is log-normal; the grid starts at least three of its standard
    deviations each way from the starting value, and follows the posterior as it narrows and moves. With more
    than three parameters in all, each starting value gets a factor, and a length if it is parametric; where
    one step cannot tell the parameters apart, only a factor. Model error from earlier steps of a cycle is
    carried by the tangent linear model, or past 200 variables by the ensemble. New nodes get their weights
    exactly, by replaying the stored cycles while that is cheap, and later by interpolation. An observation at
    the first time step informs only the state.

    The mean is taken of the variances' logarithms. So a variance of which the data say nothing keeps its
    starting value, and does not go to the mean of the wide prior.

    Limits. The likelihood takes the last analysis as given, so it sees H Q Hᵀ + R and not its terms. Where
    both are unknown and have the same shape, it finds their sum and the prior splits it; with linear
    observations at every step, the estimate then carries a warning. A small true Q can then come out worse
    than its starting value, also with the paper's draw and gain for each member. According to Tandeo et al.
    (2020), the paper's Lorenz-96 experiment estimates R alone. Beside an unknown correlated R, localisation
    biases a small Q low.
    """

    name = "bayes-grid"
    revision = 3
    family = "bayesian"
    mark = "improved"
    no_published_form = (
        "The paper gives each member its own draw of Q and R, and so its own gain. The shared filters have "
        "one gain for all members, and the paper's parameters and prior are not known here."
    )
    online = True
    core = True
    source = "Stroud, Katzfuss and Wikle (2018), Mon. Wea. Rev. 146, EnKF-Grid"
    source_checked = "The paper's abstract, and Tandeo et al. (2020), algorithm 3."
    needs = "at most three parameters; the tangent linear model where time steps have no observations"
    tangent = True
    cost = "one filter pass, and a Cholesky factorisation per cycle and grid node"
    assumes = ()
    tunable = {"speed": (1.0, 2.0, 3.0, 5.0)}

    points: int | None = None
    """Nodes on each axis; by default 21, 13 or 7 for one, two or three parameters."""
    spread: float = 1.0
    """The prior's standard deviation of each variance, in decades."""
    speed: float = 2.0
    """1 is Bayes' rule; more forgets the early cycles."""
    memory: float = 200.0
    filter: str | None = None
    members: int | None = None

    def estimate(self, problem: Problem, rng: np.random.Generator) -> Estimate:
        if self.points is not None and not 7 <= self.points <= 101:
            raise InputError(f"The grid needs 7 to 101 points on each axis, not {self.points}.")
        schedule = Schedule(problem, self.speed, memory=self.memory)
        cycle = Cycle(problem, rng, self.filter, self.members, _MOST_AXES, self.spread)
        cycle.align()
        grid = Grid(cycle, self.points or (21, 13, 7)[cycle.parameters.size - 1])
        while _run(cycle, grid, schedule):
            grid.move(cycle.densities)
        return cycle.result()


class Archive(Struct):
    """The first cycles' likelihoods, kept so that they can be evaluated at new parameter values.

    Row `count` is the cycle in hand. It is complete as long as that row exists.
    """

    count: int
    backgrounds: Matrix
    parts: Tensor
    innovations: Matrix  # NaN where missing
    retentions: Vector

    def __init__(self, d: Densities, values: int) -> None:
        rows = min(len(d.f.observations), max(int(_LARGEST_REPLAY / (len(d.background) * values)), 20))
        self.backgrounds, self.parts = np.empty((rows, len(d.background))), np.empty((rows, *d.parts.shape))
        self.innovations, self.retentions = np.empty((rows, d.envelope.size)), np.empty(rows)

    @property
    def complete(self) -> bool:
        return self.count < len(self.retentions)


@kernel
def store(a: Archive, d: Densities, retention: float) -> None:
    if a.count < len(a.retentions):
        linalg.copy(d.background, a.backgrounds[a.count])
        linalg.copy(d.parts, a.parts[a.count])
        for j in range(len(d.f.seen)):
            a.innovations[a.count, j] = d.f.innovation[j] if d.f.seen[j] else np.nan
        a.retentions[a.count] = retention


@kernel
def replay(a: Archive, d: Densities, table: Matrix, out: Vector) -> None:
    """The log-likelihood of all cycles before the one in hand, which is then put back."""
    one, scratch = np.empty_like(out), np.empty_like(out)
    out.fill(0.0)
    for k in range(a.count + 1):
        linalg.copy(a.backgrounds[k], d.background)
        linalg.copy(a.parts[k], d.parts)
        for j in range(len(d.f.seen)):
            d.f.seen[j] = not np.isnan(a.innovations[k, j])
            d.f.innovation[j] = a.innovations[k, j] if d.f.seen[j] else 0.0
        if k < a.count:
            log_likelihoods(d, table, one, scratch)
            linalg.rescale(out, a.retentions[k])
            linalg.add(one, 1.0, out)


class Grid(Struct):
    """A box of nodes that reaches a few standard deviations from the posterior's mean."""

    nodes: Matrix
    table: Matrix  # the coefficients of each node
    log_prior: Vector
    past: Vector  # the log-likelihood of the earlier cycles
    latest: Vector
    log_weights: Vector
    weights: Vector
    middle: Vector
    half_width: Vector
    reach: float
    points: int
    moves: int
    archive: Archive
    # The box that the posterior asks for.
    mean: Vector
    wanted: Vector

    def __init__(self, cycle: Cycle, points: int) -> None:
        parameters = cycle.parameters
        self.parameters, self.points, self.reach = parameters, points, min(5.0, (points - 1) / 2)
        size = points**parameters.size
        self.past, self.latest, self.log_weights, self.weights = np.zeros((4, size))
        self.archive = Archive(cycle.densities, size)
        self.mean = parameters.prior_mean.copy()
        self.wanted = self.reach * np.sqrt(np.diag(parameters.prior_covariance()))
        self._place()

    def _place(self) -> None:
        self.middle, self.half_width = self.mean.copy(), self.wanted.copy()
        self.axes = self.middle[:, None] + self.half_width[:, None] * np.linspace(-1, 1, self.points)
        self.nodes = np.stack(np.meshgrid(*self.axes, indexing="ij"), -1).reshape(len(self.past), -1)
        p = self.parameters
        self.table, theta = np.empty((p.count, len(self.past))), np.empty_like(self.nodes)
        tabulate(p, self.nodes, self.table, theta)
        self.log_prior = -0.5 * (((theta - p.prior_mean) / p.prior_sd) ** 2).sum(axis=1)

    def move(self, densities: Densities) -> None:
        """Take the box asked for. Once the archive is full, the posterior is narrow enough to interpolate."""
        before, past = self.axes, self.past.reshape([self.points] * len(self.axes))
        self._place()
        self.moves += 1
        if self.archive.complete:
            replay(self.archive, densities, self.table, self.past)
            return
        contributions = densities.contributions(self.parameters.current)
        for axis, ends in enumerate(zip(before, self.axes)):
            old, new = (self._straightened(axis, z, contributions) for z in ends)
            past = np.moveaxis(_resampled(old, np.moveaxis(past, axis, 0), new), 0, axis)
        self.past = past.ravel() - past.max()

    def _straightened(self, axis: int, z: Vector, contributions: Vector) -> Vector:
        """A coordinate's effect on the innovation variance, in which the log-likelihood is nearly quadratic.

        In the logarithm of a small variance it is a plateau and then a cliff, on which a spline rings.
        """
        p = self.parameters
        if p.share[axis] == 0:
            return z
        if axis == p.pivot:
            variances = p.variance_of[p.amplitude]
            explained = contributions[variances] @ p.current[variances]
            rest = (1 / max(explained, 1e-6) - 1) * (p.share[p.amplitude] @ p.current[variances])
            effect = np.logaddexp(z, np.log(max(rest, np.finfo(float).tiny)))
        else:
            effect = expit(z + np.log(p.share[axis] / p.share[p.pivot]))
        return effect + 1e-6 * z  # keeps the nodes of a plateau apart


def _resampled(old: Vector, values: np.ndarray, new: Vector) -> np.ndarray:
    """A spline along the first axis, continued beyond its ends by parabolas that do not turn up."""
    top = values.max(axis=0)
    # Far below the top only the order of magnitude matters, and a cliff must not raise a false peak.
    from scipy.interpolate import CubicSpline  # a slow import

    depth = CubicSpline(old, np.log1p((top - values) / _DEEP))(np.clip(new, old[0], old[-1]))
    right = np.clip(np.searchsorted(old, new), 1, len(old) - 1)
    result = np.minimum(
        top - _DEEP * np.expm1(np.minimum(depth, 30)), np.maximum(values[right - 1], values[right]) + 1
    )
    for outside, ends in ((new < old[0], [0, 1, 2]), (new > old[-1], [-1, -2, -3])):
        (x0, x1, x2), (y0, y1, y2) = old[ends], values[ends]
        slope = (y1 - y0) / (x1 - x0)
        bend = np.minimum(((y2 - y1) / (x2 - x1) - slope) / (x2 - x0), 0)
        x = new[outside].reshape(-1, *[1] * (values.ndim - 1))
        result[outside] += (x - x0) * (slope + (x - x1) * bend)
    return np.clip(result, top - _DEEPEST, top + _HIGHEST_RISE)


@kernel
def _run(c: Cycle, g: Grid, schedule: Schedule) -> bool:
    """Filter to the end, or until the grid has to move (True); that cycle is then weighed anew."""
    while True:
        log_likelihoods(c.densities, g.table, g.latest, g.weights)
        kept = retention(schedule, c.f.cycle)
        store(g.archive, c.densities, kept)
        for k in range(len(g.past)):
            g.latest[k] += kept * g.past[k]
            g.log_weights[k] = g.log_prior[k] + g.latest[k]
        normalise(g.log_weights, g.weights)
        if not _fits(g) and g.moves < _MOST_MOVES:
            return True
        linalg.copy(g.latest, g.past)
        g.moves = 0
        g.archive.count += 1
        average(c, g.nodes, g.weights)
        if not finish_cycle(c):
            return False


@kernel
def _fits(g: Grid) -> bool:
    fits = True
    for axis in range(len(g.middle)):
        offset = square = 0.0
        for k in range(len(g.weights)):
            distance = g.nodes[k, axis] - g.middle[axis]
            offset += g.weights[k] * distance
            square += g.weights[k] * distance**2
        half_width = g.half_width[axis]
        # A posterior narrower than the spacing has no trustworthy width: close in by halves.
        wanted = max(g.reach * np.sqrt(max(square - offset**2, 0.0)), 0.5 * half_width)
        if abs(offset) > 0.6 * half_width:
            wanted = max(wanted, half_width)
        g.mean[axis], g.wanted[axis] = g.middle[axis] + offset, wanted
        fits &= 0.7 * half_width < wanted < 1.3 * half_width and abs(offset) < 0.3 * half_width
    return fits
