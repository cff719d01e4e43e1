import numpy as np

from qrbench import Estimate, InputError, Method, NotApplicableError, Problem
from qrbench.toolkit import (
    LARGEST_DENSE,
    Coordinates,
    Filter,
    Vector,
    analyse,
    bookmark,
    forecast,
    history_row,
    kernel,
    pass_cap,
    set_parameters,
)

# Adam's two memories, and the authors' schedule: ten rounds of eight updates, then rate / √rounds.
_FIRST, _SECOND, _ROUND, _FULL_ROUNDS = 0.9, 0.999, 8, 10
_DIFFERENCE = 1e-3
_MOST_PARAMETERS = 50
# A coordinate that has moved further in the second half of the updates is still on its way.
_STILL_MOVING = 0.5


class AdEnkf(Method):
    """Climbs the ensemble Kalman filter's likelihood by Adam, along its gradient through the members.

    The filter goes through the record again and again, with new random numbers. After each `window` of
    cycles, Q and R take a step up the gradient of that window's likelihood, in which the random numbers and
    the members at its start are held: the authors' truncated form. The `rate` holds for 80 `updates`, and
    then falls as one over the root of their number. A long record gets more updates, so that all of it is
    read once. `iterations` caps the times through the record.

    Deviations. The authors get the gradient by automatic differentiation, for a few times the filter's cost.
    Models here have no adjoint, so the window is run again for each parameter, and the same gradient comes
    from differences. All those runs count as passes and against a budget, so at equal cost it does worse
    than theirs would; the cap counts only the times through the record. Steps are in the logarithms of
    variances, not the softplus of standard deviations. It makes 400 updates, where their example makes 1200,
    each from four records. Their rate falls with the times through the record, and ours with the updates,
    eight for each, as in that example.
    Their examples learn the dynamics and Q, with R known; here R is learnt too, and the dynamics are held.
    Their stochastic EnKF gives way to the problem's own filter if that is a square-root or deterministic one.

    Limits. With more than 50 parameters, 200 variables and a Q that is not of fields, or a budget too small
    for 80 updates, only factors on the starting values are estimated. With few members, the likelihood's
    maximum has too large a Q.
    """

    name = "ad-enkf"
    revision = 2
    family = "likelihood"
    mark = "improved"
    no_published_form = (
        "The authors' gradient needs a model that can be differentiated automatically, and their steps in "
        "the softplus of standard deviations depend on the units."
    )
    source = "Chen, Sanz-Alonso and Willett (2022), arXiv:2107.07687"
    source_checked = (
        "The paper's abstract, and the authors' code (torchEnKF: the filter, the noise and the example that "
        "fits Lorenz-96). The gradient is checked against the Kalman filter's score."
    )
    needs = "an ensemble; few parameters"
    cost = "8000 cycles of an ensemble filter, and as many for each parameter"
    assumes = ()
    fits_fields = True
    tunable = {"rate": (0.03, 0.1, 0.3, 1.0)}

    rate: float = 0.1
    window: int = 20
    updates: int = 400
    iterations: int | None = None
    members: int | None = None

    def estimate(self, problem: Problem, rng: np.random.Generator) -> Estimate:
        members = problem.members if self.members is None else self.members
        if not 0 < self.rate < np.inf or min(self.window, self.updates, members - 1) < 1:
            raise InputError(f"{self.name} needs a positive rate, window and updates, and two members.")
        scheme = problem.filter if problem.filter in ("denkf", "etkf", "letkf") else "enkf"
        windows = -(-problem.cycles // self.window)
        wanted = max(self.updates, windows)
        updates = min(wanted, pass_cap(problem, self.iterations) * windows)
        coordinates = Coordinates(problem, _needs_factors(problem, windows / members))
        x, history = coordinates.start.copy(), [history_row(0, problem.Q0, problem.R0)]
        first, second = np.zeros((2, len(x)))
        done, halfway = 0, x.copy()
        while done < updates:
            try:
                if done % windows == 0:
                    f = Filter(problem, rng, scheme, members=members)
                gradient = window_gradient(f, coordinates, x, self.window)
            except NotApplicableError:  # the budget is spent
                if not done:
                    raise
                break
            first += (1 - _FIRST) * (gradient - first)
            second += (1 - _SECOND) * (gradient**2 - second)
            rate, done = self.rate / max(done // _ROUND - _FULL_ROUNDS + 1, 1) ** 0.5, done + 1
            x += rate * first / (1 - _FIRST**done) / (np.sqrt(second / (1 - _SECOND**done)) + 1e-8)
            halfway = x.copy() if done == updates // 2 else halfway
            if done % _ROUND == 0:
                history.append(history_row(done, *coordinates.matrices(x)))
        return Estimate(
            *coordinates.matrices(x),
            history=np.array(history),
            passes=-(-done * (len(x) + 1) // windows),
            converged=done == wanted and bool(abs(x - halfway).max() < _STILL_MOVING),
            notes=coordinates.notes,
        )


def _needs_factors(problem: Problem, windows_a_member: float) -> bool:
    parameters = problem.Q_structure.count + problem.R_structure.count
    runs = problem.passes_left * problem.pass_cost / problem.steps * windows_a_member
    large = problem.n > LARGEST_DENSE and not problem.Q_structure.operator
    return large or parameters > _MOST_PARAMETERS or runs < (parameters + 1) * _ROUND * _FULL_ROUNDS


def window_gradient(f: Filter, coordinates: Coordinates, x: Vector, cycles: int) -> Vector:
    """Of the next cycles' log-likelihood. The filter is left after them, as run with x."""
    go_back, logliks = bookmark(f), []
    for point in (*(x + _DIFFERENCE * np.eye(len(x))), x):
        go_back()
        for covariance, parameters in zip((f.Q, f.R), coordinates.parameters(point)):
            if covariance.free:
                set_parameters(covariance, parameters)
        logliks.append(_loglik_of_next(f, cycles))
    return (np.array(logliks[:-1]) - logliks[-1]) / _DIFFERENCE


@kernel
def _loglik_of_next(f: Filter, cycles: int) -> float:
    loglik, stop = 0.0, f.cycle + cycles
    while f.cycle < stop and forecast(f):
        analyse(f)
        loglik += f.step_loglik
    return loglik
