import numpy as np

from qrbench import Coded, DivergedError, Estimate, Method, Problem
from qrbench.toolkit import (
    Filter,
    Flags,
    Matrix,
    ScaleGroups,
    Vector,
    advance,
    affordable,
    analyse,
    check_limits,
    cross_covariance,
    history_row,
    kernel,
    linalg,
    measure,
    pass_cap,
    perturb,
    unit_weights,
)
from qrbench_methods._systems import averaged, require_still_sensors

_FIRST_STEP = float(np.log(2))
_WIDEST = float(np.log(1e3))
_AT_THE_BOUND = Coded("at-bound", "A factor ended at its bound, a thousandfold from the starting value.")


class Efsr(Method):
    """Moves R's variances, or the inflation where R is known, against the ensemble's estimate of how they
    change the error of the next forecast, verified against the next analysis.

    The paper gives a sensitivity and leaves the step to the user. Here each factor follows the sign of
    its sensitivity over the window, by a step that starts at twofold and is halved whenever the sign
    turns. A step that blows the filter up is taken halfway back. Each set of observations that R's
    structure lets vary alone has its own factor. The forecast is one cycle long, its error is weighted by
    the first-guess precisions of Q, and the localisation does not move with the flow. On a Kalman filter,
    exact covariances replace the ensemble's.

    Only the gain affects a forecast, so a common factor on R and the forecast covariance goes unseen. Where
    all of R is unknown, it therefore ends as far off as the starting value of Q is: the RMSE can be good
    while R and the coverage are wrong. `inflate=True` moves the inflation too, by equal and opposite steps.
    That finds R only if the two starting values happen to be off by reciprocal factors, and the deflation,
    which compounds from cycle to cycle, can hold R back. An analysis is a poor verification of unobserved
    variables, so where there are some it can deflate too far.
    """

    name = "efsr"
    revision = 2
    family = "other"
    mark = "published"
    estimates = ("R", "inflation")
    source = "Hotta et al. (2017)"
    source_checked = (
        "Finite differences. The equations were derived: Tandeo et al. (2020), section 5c, have only words."
    )
    needs = "any filter"
    cost = "a filter pass an iteration"
    assumes = ()

    iterations: int | None = None
    tol: float = 0.03
    inflate: bool | None = None
    members: int | None = None
    filter: str | None = None

    def estimate(self, problem: Problem, rng: np.random.Generator) -> Estimate:
        iterations = pass_cap(problem, self.iterations)
        check_limits(iterations, self.tol)
        seed, groups = int(rng.integers(2**63)), ScaleGroups(problem.R_structure, problem.R0)
        inflate = not groups.free.all() if self.inflate is None else self.inflate
        # The logarithms of the factors: the inflation's, then each group's.
        logs, last_sign = np.zeros((2, 1 + len(groups.free)))
        steps = np.full(len(logs), _FIRST_STEP)
        R, inflation, history = problem.R0, problem.inflation, []
        for done in affordable(iterations):
            f = Filter(problem, seed, self.filter, members=self.members, R=R)
            f.inflation = inflation
            try:
                by_variance = sensitivities(f)
            except DivergedError:
                if not done:
                    raise
                history.append(history_row(done, None, R, inflation))
                turned, sign = last_sign != 0, -last_sign
            else:
                history.append(history_row(done, None, R, inflation, f.loglik))
                sign = np.sign(np.r_[-by_variance.sum() * inflate, groups.free * groups.totals(by_variance)])
                turned, last_sign = sign * last_sign < 0, sign
            steps[turned] /= 2
            before, logs = logs, np.clip(logs - sign * steps, -_WIDEST, _WIDEST)
            R, inflation = groups.scaled(np.exp(logs[1:])), problem.inflation * float(np.exp(logs[0]))
            converged = bool((abs(logs - before) < self.tol).all())
            if converged:
                break
        return Estimate(
            R=R,
            inflation=inflation,
            history=np.array([*history, history_row(len(history), None, R, inflation)]),
            passes=len(history),
            converged=converged,
            warnings=[_AT_THE_BOUND] * bool((abs(logs) == _WIDEST).any()),
        )


def sensitivities(f: Filter) -> Vector:
    """Run a new filter. Summed over a block of R, these are ∂(forecast error)/∂(a factor on that block)."""
    require_still_sensors(f)
    problem, totals = f.problem, np.zeros(f.problem.p)
    cross = np.zeros((1, len(f.cross)) if f.ensemble else (problem.n, problem.p))
    _accumulate(f, unit_weights(problem.model_error(problem.Q0)), averaged(problem), cross, totals)
    return totals


@kernel
def _accumulate(f: Filter, norm: Vector, counts: Flags, cross: Matrix, totals: Vector) -> None:
    """`cross` is the covariance of the forecast with the last analysis's observed values, as `f.cross`."""
    rows, stepped, entries = f.tapers.rows, np.empty_like(cross), cross.reshape(cross.size)
    analysed, weights, unused = np.zeros_like(f.Y), np.zeros(len(totals)), np.empty(len(totals))
    while advance(f):
        if not f.ensemble:
            linalg.product(f.M, cross, stepped)
            linalg.copy(stepped, cross)
        perturb(f)
        if f.count == 0:
            continue
        measure(f)
        if f.ensemble:
            cross_covariance(f, analysed, entries)
        analyse(f)
        if counts[f.time]:
            for i in range(len(norm)):
                error = 2.0 * norm[i] * (f.forecast_mean[i] - f.mean[i])
                for s in range(rows.start[i], rows.start[i + 1]):
                    totals[rows.columns[s]] -= error * entries[s] * weights[rows.columns[s]]
        linalg.copy(f.weights, weights)  # R⁻¹ dᵃ
        if f.ensemble:
            linalg.apply(f.observe, f.members, analysed)
            linalg.centre(analysed, unused, analysed)
        else:
            linalg.product_transposed(f.P, f.H, cross)
