from collections.abc import Callable, Iterator, Sequence
from functools import cache
from itertools import product

import numpy as np

from qrbench import Estimate, InputError, Method, Problem
from qrbench.toolkit import Matrix, Search, Vector, check_limits, pass_cap, smoother

Point = tuple[float, ...]

_FINEST_STEP = 1e-6
_NEGLIGIBLE_GAIN = 0.01
_FARTHEST_VERTEX = 4.0


class MlGrid(Method):
    """Runs the filter for each point of a grid of factors on the starting values, and keeps the most likely.

    There is a factor on Q, one on R, and one on the length scale of each that has one. The shapes of the
    starting values are otherwise kept, so correlations and unequal variances are not learned. The likelihood
    is the Gaussian one of the innovations; from memory, the paper averages the members' likelihoods instead.

    Deviations. The paper's grid is fixed. Here the first spans `decades` each way in steps of one; grids of
    three points an axis then follow the best point, halving their step down to `tol` decades, and a
    parabola through the last gives the estimate. Lengths join at the second grid, with half the step.
    The likelihood's ridge is far narrower than the first grid, whose best point may be on the plateau where
    one matrix vanishes, so each of its ratios of Q to R is also tried at its best common scale.
    Every pass uses the same random numbers. `iterations` caps the passes.
    """

    name = "ml-grid"
    revision = 2
    family = "likelihood"
    mark = "improved"
    source = "Ueno, Higuchi, Kagimoto and Hirose (2010), Q. J. R. Meteorol. Soc. 136, 1316-1343"
    source_checked = "The description in Tandeo et al. (2020), section 4b."
    needs = "any filter; starting values of the right shape"
    cost = "about 12 filter passes for one factor, 60 for two; more on linear problems"
    assumes = ()
    fits_fields = varying_R = True
    diffuse = True

    decades: int = 2
    iterations: int | None = None
    tol: float | None = None
    members: int | None = None
    filter: str | None = None

    def estimate(self, problem: Problem, rng: np.random.Generator) -> Estimate:
        chosen = smoother(problem, rng, self.filter, self.members)
        iterations = pass_cap(problem, self.iterations)
        tol = (0.01 if chosen.exact else 0.125) if self.tol is None else self.tol
        check_limits(iterations, tol)
        if self.decades < 0:
            raise InputError(f"The grid's span in decades cannot be negative; got {self.decades}.")
        search = Search(chosen, iterations, factors=True)
        scales, lengths = len(problem.unknown), search.lengths
        unit = np.log(10) * np.r_[np.ones(scales), np.full(lengths, 0.5)]
        loglik = cache(lambda point: search.loglik(unit * point))
        with search.within_passes():
            self._explore(problem, loglik, lengths, tol)
            search.converged = True
        return search.result()

    def _explore(self, problem: Problem, loglik: Callable[[Point], float], lengths: int, tol: float) -> None:
        steps, scales = range(-self.decades, self.decades + 1), len(problem.unknown)
        # From the centre outwards, so that a cap on the passes cuts off the least plausible points.
        first_grid = sorted(product(*[steps] * scales, *[[0]] * lengths), key=np.linalg.norm)
        best: Point = max(first_grid, key=loglik)
        if scales == 2:
            on_ridge = _best_common_scales(loglik, first_grid, np.isfinite(problem.observations).sum())
            best = max([best, *on_ridge], key=loglik)
        _refine(loglik, np.array(best, float), tol)


class MlGridPublished(MlGrid):
    """Runs the filter for each point of one fixed grid of factors on Q and R, and keeps the most likely.

    Unlike `ml-grid`, it does not refine. The grid spans `decades` each way from the starting values, and half
    as many for a length. It is as fine as the cap and the budget allow, in steps of at least `tol` decades.
    The likelihood is the Gaussian one of the innovations, as the review describes the method. From memory,
    the paper averages the members' likelihoods, which tends to the same only on a linear problem.
    """

    name = "ml-grid-published"
    revision = 2
    mark = "published"
    cost = "a filter pass a grid point, up to the cap"

    tol: float | None = 0.1

    def _explore(self, problem: Problem, loglik: Callable[[Point], float], lengths: int, tol: float) -> None:
        axes = len(problem.unknown) + lengths
        points = min(pass_cap(problem, self.iterations), problem.passes_left) ** (1 / axes)
        each_way = max(int(min((points - 1) / 2, self.decades / max(tol, _FINEST_STEP)) + 1e-9), 1)
        steps = np.linspace(-self.decades, self.decades, 2 * each_way + 1)
        for point in sorted(product(steps, repeat=axes), key=np.linalg.norm):
            loglik(point)


def _best_common_scales(
    loglik: Callable[[Point], float], grid: Sequence[Point], values: int
) -> Iterator[Point]:
    """For each ratio of the two factors. A factor c on both gives about a - (values log c + b / c) / 2."""
    for ratio in sorted({point[0] - point[1] for point in grid}):
        line = sorted((point for point in grid if point[0] - point[1] == ratio), key=loglik, reverse=True)
        if len(line) > 1 and np.isfinite(loglik(line[1])):
            top, c = line[0], 10.0 ** (line[1][0] - line[0][0])
            b = (2 * (loglik(top) - loglik(line[1])) - values * np.log(c)) / (1 / c - 1)
            if b > 0:
                shift = np.log10(b / values)
                yield top[0] + shift, top[1] + shift, *top[2:]


def _refine(loglik: Callable[[Point], float], centre: Vector, tol: float) -> None:
    # Points off the centre along more than two axes add cost, but nothing that a parabola needs.
    offsets = np.array(sorted(product((0, -1, 1), repeat=len(centre)), key=np.count_nonzero))
    offsets, step = offsets[np.count_nonzero(offsets, axis=1) <= 2], 0.5
    while True:
        values = np.array([loglik(tuple(centre + step * offset)) for offset in offsets])
        best = int(values.argmax())
        if step > max(tol, _FINEST_STEP):
            centre, step = centre + step * offsets[best], step / 2
        elif values[best] > values[0] + _NEGLIGIBLE_GAIN:
            centre = centre + step * offsets[best]
        else:
            # A narrow ridge can pass between the points and lead far from the coarser grids' best.
            vertex = _vertex(offsets, values)
            centre = centre + step * vertex
            if loglik(tuple(centre)) <= values[0] + _NEGLIGIBLE_GAIN or abs(vertex).max() <= 1:
                return


def _vertex(offsets: Matrix, values: Vector) -> Vector:
    """The top of the parabola through the grid, in steps; the centre if there is none."""
    size = offsets.shape[1]
    if not np.isfinite(values).all():
        return np.zeros(size)
    squares = np.einsum("ki,kj->kij", offsets, offsets).reshape(len(offsets), -1)
    fitted = np.linalg.lstsq(np.c_[np.ones(len(offsets)), offsets, -squares / 2], values - values[0])[0]
    slope, curvature = fitted[1 : 1 + size], fitted[1 + size :].reshape(size, size)
    if np.linalg.eigvalsh(curvature)[0] <= 1e-9:
        return np.zeros(size)
    vertex = np.linalg.solve(curvature, slope)
    return vertex / max(abs(vertex).max() / _FARTHEST_VERTEX, 1)
