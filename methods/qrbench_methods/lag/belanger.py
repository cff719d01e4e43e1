"""Bélanger's secondary Kalman filter for Q and R."""

import numpy as np

from qrbench import Estimate, Method, Problem
from qrbench.toolkit import Filter, Schedule, kernel, linalg, rate
from qrbench_methods.lag._fit import CellFit, relax_towards
from qrbench_methods.lag._products import Products, cell_count, default_lags, next_cycle
from qrbench_methods.lag._terms import out_of_reach, require_at_least


@kernel
def _adapt(f: Filter, products: Products, fit: CellFit, schedule: Schedule, delay: float) -> None:
    information = np.empty_like(fit.gram)
    while next_cycle(f, products):
        cycle = f.cycle - products.spin_up - 1
        # While Q and R still reflect the first guess, so do the weights: let those cycles fade.
        settling = cycle < 3 * delay
        fit.weight = rate(schedule, cycle) if settling else max(fit.weight / (1 + fit.weight), schedule.least)
        linalg.product_transposed(products.equations, products.equations, information)
        linalg.rescale(fit.gram, 1.0 - fit.weight)
        linalg.add(information, fit.weight, fit.gram)
        relax_towards(f, fit, 1.0 / delay)


class Belanger(Method):
    """A second Kalman filter takes products of lagged innovations as observations of Q and R.

    Their expectations are linear in Q and R at any gain, and each is weighted by the covariance that
    it would have if the innovations were white.

    Deviations: the second filter runs in information form on whitened innovations, which gives the same
    estimate without a p² x p² inverse. The first filter follows it with a lag of `delay` cycles, so that
    early estimates cannot derail it, and the first 3 `delay` cycles, whose weights come from the starting
    value, are discounted. An indefinite estimate is replaced by the best semidefinite fit. Where the problem
    drifts, old information fades. A nonlinear model enters by its tangent at the mean.

    By default it uses 10 lags, falling to 2 with 20 sensors or more. Least squares is not robust: one burst
    of large innovations raises Q for long after.
    """

    name = "belanger"
    family = "lag"
    mark = "improved"
    online = True
    source = "Bélanger (1974), Automatica 10, 267-275"
    source_checked = (
        "A dense joint Gaussian, and the outline in Tandeo et al. (2020), section 3b. The recursions were "
        "derived."
    )
    needs = "The tangent linear model; at most 200 variables, and a few hundred unknowns."
    tangent = True
    cost = "One filter pass, plus a covariance recursion for each unknown and lag."
    assumes = ()
    tunable = {"lags": (None, 1), "spread": (1.0, 10.0)}
    usual_lags = 10

    lags: int | None = None
    spread: float = 10.0
    delay: float = 30.0
    filter: str | None = None
    members: int | None = None

    def _lags(self, problem: Problem) -> int:
        require_at_least(1, lags=self.lags, delay=self.delay)
        return self.lags or default_lags(problem, self.usual_lags)

    def skip_reason(self, problem: Problem) -> str | None:
        return out_of_reach(problem, cell_count(problem), self._lags(problem))

    def estimate(self, problem: Problem, rng: np.random.Generator) -> Estimate:
        f = Filter(problem, rng, self.filter, members=self.members, linearise=True)
        self._follow(f, self._lags(problem), fit := CellFit(problem, self.spread))
        return f.result(self.estimates, repaired=fit.repaired, warnings=fit.warnings())

    def _follow(self, f: Filter, lags: int, fit: CellFit) -> None:
        products = Products(f.problem, lags, weighted=True)
        _adapt(f, products, fit, Schedule(f.problem, speed=3.0, patience=1.0), self.delay)


class BelangerPublished(Belanger):
    """Bélanger's second Kalman filter for constant Q and R, in which every cycle counts for good.

    Unlike `belanger`, it neither discounts the first cycles, whose weights come from the starting value, nor
    forgets where the problem drifts. How soon the paper's first filter follows the second could not be
    checked, so `delay` gets the common search.
    """

    name = "belanger-published"
    revision = 1
    mark = "published"
    tunable = {"lags": (None, 1), "delay": (1.0, 30.0)}

    def _follow(self, f: Filter, lags: int, fit: CellFit) -> None:
        products = Products(f.problem, lags, weighted=True)
        _adapt(f, products, fit, Schedule(f.problem, speed=1.0, patience=1.0, memory=np.inf), self.delay)
