"""Zhen and Harlim's modification of Bélanger's method."""

import numpy as np

from qrbench import Estimate, Method, Problem
from qrbench.toolkit import Filter, Schedule, kernel, linalg, rate
from qrbench_methods.lag._fit import Fit, relax_towards
from qrbench_methods.lag._products import Products, cell_count, default_lags, next_cycle
from qrbench_methods.lag._terms import out_of_reach, require_at_least


@kernel
def _adapt(f: Filter, products: Products, fit: Fit, schedule: Schedule, delay: float) -> None:
    mean = np.zeros_like(products.equations)
    while next_cycle(f, products):
        fit.weight = rate(schedule, f.cycle - products.spin_up - 1)
        linalg.rescale(mean, 1.0 - fit.weight)
        linalg.add(products.equations, fit.weight, mean)
        linalg.product_transposed(mean, mean, fit.gram)
        relax_towards(f, fit, 1.0 / delay)


class ZhenHarlim(Method):
    """Fits Q and R to running means of lagged innovation products by least squares, and relaxes towards them.

    It keeps Bélanger's recursions, but drops his second filter and its weights. `delay` is the
    relaxation time, in cycles.

    Deviations: each sensor is scaled by its first-guess error, so that units do not matter. A weak ridge
    keeps what the means do not determine at the first guess. An indefinite fit is replaced by the best
    semidefinite one before the relaxation. Where the problem drifts, the means forget. A nonlinear model
    enters by its tangent at the mean, not by a regression on the ensemble.

    By default it uses 4 lags, falling to 2 with 20 sensors or more. Averaging before the fit discards what
    the changing Jacobian reveals, so with few sensors on a nonlinear model it is noisier than `belanger`. The
    means weigh all cycles alike, so a spell in which the filter loses the state raises Q for long after.

    Published form: the default, on a linear model whose errors do not drift.
    """

    name = "zhen-harlim"
    family = "lag"
    mark = "improved"
    online = True
    source = "Zhen and Harlim (2015), Journal of Computational Physics 294, 619-638"
    source_checked = (
        "The paper's abstract, a dense joint Gaussian, and the fit as Tandeo et al. (2020), section 3b, "
        "describe it. The recursions were derived."
    )
    needs = "The tangent linear model; at most 200 variables, and a few hundred unknowns."
    tangent = True
    cost = "One filter pass, plus a covariance recursion for each unknown and lag."
    assumes = ()
    tunable = {"lags": (None, 1), "spread": (1.0, 10.0)}

    lags: int | None = None
    spread: float = 10.0
    delay: float = 30.0
    filter: str | None = None
    members: int | None = None

    def _lags(self, problem: Problem) -> int:
        require_at_least(1, lags=self.lags, delay=self.delay)
        return self.lags or default_lags(problem, 4)

    def skip_reason(self, problem: Problem) -> str | None:
        return out_of_reach(problem, cell_count(problem), self._lags(problem))

    def estimate(self, problem: Problem, rng: np.random.Generator) -> Estimate:
        f = Filter(problem, rng, self.filter, members=self.members, linearise=True)
        products, fit = Products(problem, self._lags(problem), weighted=False), Fit(problem, self.spread)
        _adapt(f, products, fit, Schedule(problem, speed=1.0, patience=1.0), self.delay)
        return f.result(self.estimates, repaired=fit.repaired, warnings=fit.warnings())
