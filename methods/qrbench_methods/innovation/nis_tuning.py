import numpy as np

from qrbench import DivergedError, Estimate, InputError, Method, NotApplicableError, Problem, Symmetric
from qrbench.toolkit import Coordinates, Smoother, history_row, pass_cap, smoother
from qrbench_methods._systems import settled
from qrbench_methods.innovation._surrogate import proposals

# The authors' numbers of trials: at the start, and in all.
_INITIAL, _TRIALS = 20, 120
_REACH = np.log(100)
_FEWEST_CYCLES = 10
# The surrogate follows log(cost + this), or the steep sides of the valley would hide its floor.
_SMALL_COST = 0.05


class NisTuning(Method):
    """Searches for the Q and R with which the normalised innovation squared, dᵀ S⁻¹ d, has the mean and the
    variance of its χ² law.

    With p values a time step, the cost is |log(mean / p)| + |log(variance / 2p)|. Many pairs of Q and R pass
    at one interval between observations, so the cost is the larger of those at two: the record's own, and
    `stride` times that. Bayesian optimisation makes 120 trials, within two decades of the starting values. A
    best trial on the edge of that box is marked as not converged.

    Deviations. The authors simulate many runs at each interval. There is one record here, which is thinned
    for the longer interval if that leaves ten time steps; `stride=1` leaves it out. With gaps, p is each time
    step's own. The filter is the problem's, and an ensemble has the same random numbers in each trial. The
    search is in logarithms, of the variances and of the cost. Its surrogate is a Gaussian process whose
    lengths follow the scatter of the best trials. Their code fits a length for each parameter, and their
    later paper takes a Student-t process.

    Limits. Four statistics cannot fix more than four numbers, so with over `parameters` of them only factors
    on the starting values are estimated. A variance of squares is noisy, so it needs a long record.
    """

    name = "nis-tuning"
    revision = 2
    family = "innovation"
    mark = "improved"
    no_published_form = (
        "The authors simulate many runs at each interval, and search a box that is set by hand for each "
        "example. Here there is one record, and the box is four decades wide."
    )
    source = (
        "Chen, Heckman, Julier and Ahmed (2018), arXiv:1807.08855; "
        "Chen, Biggie, Ahmed, Julier and Heckman (2023), arXiv:2306.07225"
    )
    source_checked = (
        "The papers' abstracts, and the authors' code (arpg/kf_bayesopt: the cost CNIS, its two intervals, "
        "and the optimiser's settings)."
    )
    needs = "any filter; few parameters"
    cost = "240 filter passes"
    assumes = ()
    tunable = {"stride": (2, 3, 5, 10)}

    stride: int = 3
    parameters: int = 4
    iterations: int | None = None

    def estimate(self, problem: Problem, rng: np.random.Generator) -> Estimate:
        if self.stride < 1:
            raise InputError(f"{self.name} needs a stride of at least 1, not {self.stride}.")
        if problem.cycles < _FEWEST_CYCLES:
            raise NotApplicableError(f"it needs {_FEWEST_CYCLES} observed time steps", code="too-few-rows")
        records = [problem]
        if 1 < self.stride <= problem.cycles / _FEWEST_CYCLES:
            cycle = (~np.isnan(problem.observations).all(axis=1)).cumsum()[:, None] - 1
            thinned = np.where(cycle % self.stride, np.nan, problem.observations)
            records.append(problem.replace(observations=thinned))
        filters = [(smoother(record, rng), settled(record)) for record in records]
        count = problem.Q_structure.count + problem.R_structure.count
        coordinates = Coordinates(problem, factors=count > self.parameters)
        passes = min(pass_cap(problem, self.iterations), problem.passes_left)
        trials = int(np.clip(passes // len(records), 1, _TRIALS))
        values: list[float] = []
        points = proposals(len(coordinates.start), min(_INITIAL, trials // 3 + 1), values, rng)
        best, inside, history = (problem.Q0, problem.R0), True, []
        for trial, point in zip(range(trials), points):
            Q, R = coordinates.matrices(coordinates.start + _REACH * point)
            values.append(np.log(_SMALL_COST + max(cost(*each, Q, R) for each in filters)))
            if np.argmin(values) == trial:
                best, inside = (Q, R), bool(abs(point).max() < 1)
            history.append(history_row(trial, *best))
        if min(values) == np.inf:
            raise DivergedError("no Q and R that were tried gave finite statistics")
        return Estimate(
            *best,
            history=np.array(history),
            passes=trials * len(records),
            converged=trials == _TRIALS and inside,
            notes=coordinates.notes,
        )


def cost(chosen: Smoother, rows: np.ndarray, Q: Symmetric, R: Symmetric) -> float:
    """How far these rows' normalised innovations are from χ²; infinite if the filter diverges."""
    with np.errstate(all="ignore"):
        try:
            predicted = chosen.predict(Q, R)
        except DivergedError:
            return np.inf
        squares = (predicted.errors / predicted.spreads)[rows] ** 2
        nis, p = np.nansum(squares, axis=1), (~np.isnan(squares)).sum(axis=1)
        mean = nis.sum() / p.sum()
        variance = ((nis - mean * p) ** 2).sum() / (2 * p.sum() * (1 - 1 / (p > 0).sum()))
        return float(np.nan_to_num(abs(np.log(mean)) + abs(np.log(variance)), nan=np.inf, posinf=np.inf))
