from dataclasses import replace

import numpy as np

from qrbench import DivergedError, Estimate, Method, Problem
from qrbench.toolkit import (
    LARGEST_DENSE,
    Search,
    Smoother,
    Vector,
    check_limits,
    extended_first,
    pass_cap,
    smoother,
)

# Without derivatives, more parameters than this would take hundreds of passes.
_MOST_WITHOUT_GRADIENT = 15


class MlGradient(Method):
    """Hands the filter's likelihood of the whole window to a general optimiser.

    With the Kalman filter or its extended form, that is L-BFGS on the score from the smoother, and there
    are standard errors. It stops when two iterations together gain less than `tol` in log-likelihood.
    Where the extended filter is too large, diverges, or ends with a worse likelihood than the problem's
    ensemble, the ensemble's likelihood is maximised, as in the papers, with the same random numbers at
    each pass. That has no exact score, so the optimiser is COBYQA, which takes its gradients from
    quadratic models, down to steps of `tol`. `iterations` caps the passes of each stage.

    Deviations. The papers use ensembles throughout, which `filter="enkf"` does too. The search runs in
    unbounded coordinates that cover every positive definite matrix of the structure. Their logarithms have
    plateaus, so where the score is exact and shows that the optimiser has stalled, it starts again one
    scoring step further on. The gradient by a system's own parameters is by central differences.

    Limits. The extended filter's score leaves out how Q and R move its linearisation. With an ensemble and
    more than 15 parameters, or 200 variables and a Q that is not of fields, only factors on the starting
    values are estimated.
    """

    name = "ml-gradient"
    family = "likelihood"
    mark = "improved"
    source = "Pulido et al. (2018); DelSole and Yang (2010)"
    source_checked = "The description in Tandeo et al. (2020), section 4b."
    needs = "the tangent linear, or few parameters"
    tangent = True
    cost = "10 to 50 smoother passes; more filter passes with an ensemble"
    revision = 4
    assumes = ()
    fits_fields = True
    diffuse = fits_parameters = True

    iterations: int | None = None
    tol: float | None = None
    members: int | None = None
    filter: str | None = None

    def _limits(self, problem: Problem, tol: float) -> tuple[int, float]:
        limits = pass_cap(problem, self.iterations), tol if self.tol is None else self.tol
        check_limits(*limits)
        return limits

    def estimate(self, problem: Problem, rng: np.random.Generator) -> Estimate:
        def fit(chosen: Smoother) -> Estimate:
            if chosen.ensemble:
                return _by_values(problem, chosen, *self._limits(problem, 0.05))
            thorough = problem.linear or problem.parameters
            return _by_score(problem, chosen, *self._limits(problem, 1e-7 if thorough else 0.1))

        chosen = smoother(problem, rng, self.filter, self.members)
        return fit(chosen) if self.filter else extended_first(problem, chosen, fit)


class MlGradientPublished(MlGradient):
    """Hands the likelihood of the problem's own filter to a general optimiser.

    Unlike `ml-gradient`, it never puts the extended Kalman filter in an ensemble's place; where the problem's
    filter is Kalman's, the two are one. The papers' optimisers could not be checked. As in `ml-gradient`, an
    ensemble with more than 15 parameters gets only factors on the starting values.
    """

    name = "ml-gradient-published"
    revision = 1
    mark = "published"
    needs = "few parameters, unless the filter is Kalman's"
    tangent = False

    def estimate(self, problem: Problem, rng: np.random.Generator) -> Estimate:
        return MlGradient.estimate(replace(self, filter=self.filter or problem.filter), problem, rng)


def _by_score(problem: Problem, kalman: Smoother, passes: int, tol: float) -> Estimate:
    from scipy.optimize import minimize  # a slow import

    search, tops = Search(kalman, passes), []

    def loss(x: Vector) -> tuple[float, Vector]:
        loglik, gradient = search.loglik_and_gradient(x)
        return _loss(loglik, search, problem), -gradient

    def stop_if_flat(_: Vector) -> None:
        tops.append(search.top)
        if len(tops) > 2 and tops[-1] - tops[-3] < tol:
            raise StopIteration

    options = {"ftol": 0, "gtol": 0, "maxcor": 30, "maxls": 20 if problem.linear else 6}
    with search.within_passes():
        while not search.history or search.restart():
            tops.clear()
            end = minimize(
                loss, search.start, jac=True, method="L-BFGS-B", callback=stop_if_flat, options=options
            )
            # It also ends when a line search fails, which is convergence only if no gain is in sight.
            gain = end.jac @ end.hess_inv.matvec(end.jac) / 2
            search.converged = bool(end.status != 2 or gain < max(tol, 0.5))
    return search.result(standard_errors=True)


def _by_values(problem: Problem, ensemble: Smoother, passes: int, tol: float) -> Estimate:
    from scipy.optimize import minimize

    count = problem.Q_structure.count + problem.R_structure.count
    large = problem.n > LARGEST_DENSE and not problem.Q_structure.operator
    search = Search(ensemble, passes, factors=count > _MOST_WITHOUT_GRADIENT or large)
    options = {"initial_tr_radius": 1.0, "final_tr_radius": float(np.clip(tol, 1e-12, 1))}
    with search.within_passes():
        end = minimize(
            lambda x: _loss(search.loglik(x), search, problem), search.start, method="COBYQA", options=options
        )
        search.converged = bool(end.success)
    return search.result(standard_errors=problem.parameters is not None)


def _loss(loglik: float, search: Search, problem: Problem) -> float:
    """Finite where the filter diverges, or the optimiser could not step back from it."""
    if search.top == -np.inf:
        raise DivergedError("the filter diverges with the starting values")
    return -loglik if loglik > -np.inf else problem.cycles - search.top
