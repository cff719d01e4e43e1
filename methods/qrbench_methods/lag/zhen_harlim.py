"""Zhen and Harlim's modification of Bélanger's method."""

import numpy as np

from qrbench.toolkit import Filter, Schedule, kernel, linalg, rate
from qrbench_methods.lag._fit import CellFit, relax_towards
from qrbench_methods.lag._products import Products, next_cycle
from qrbench_methods.lag.belanger import Belanger


@kernel
def _adapt(f: Filter, products: Products, fit: CellFit, schedule: Schedule, delay: float) -> None:
    mean = np.zeros_like(products.equations)
    while next_cycle(f, products):
        fit.weight = rate(schedule, f.cycle - products.spin_up - 1)
        linalg.rescale(mean, 1.0 - fit.weight)
        linalg.add(products.equations, fit.weight, mean)
        linalg.product_transposed(mean, mean, fit.gram)
        relax_towards(f, fit, 1.0 / delay)


class ZhenHarlim(Belanger):
    """Fits Q and R to running means of lagged innovation products by least squares, and relaxes towards them.

    It keeps Bélanger's recursions, but drops his second filter and its weights. `delay` is the
    relaxation time, in cycles.

    Deviations: each sensor is scaled by its first-guess error, so that units do not matter. A weak ridge
    keeps what the means do not determine at the starting value. An indefinite fit is replaced by the best
    semidefinite one before the relaxation. Where the problem drifts, the means forget. A nonlinear model
    enters by its tangent at the mean, not by a regression on the ensemble.

    By default it uses 4 lags, falling to 2 with 20 sensors or more. Averaging before the fit discards what
    the changing Jacobian reveals, so with few sensors on a nonlinear model it is noisier than `belanger`. The
    means weigh all cycles alike, so a spell in which the filter loses the state raises Q for long after.
    """

    name = "zhen-harlim"
    mark = "improved"
    source = "Zhen and Harlim (2015), Journal of Computational Physics 294, 619-638"
    source_checked = (
        "The paper's abstract, a dense joint Gaussian, and the fit as Tandeo et al. (2020), section 3b, "
        "describe it. The recursions were derived."
    )
    usual_lags = 4

    def _follow(self, f: Filter, lags: int, fit: CellFit) -> None:
        products = Products(f.problem, lags, weighted=False)
        _adapt(f, products, fit, Schedule(f.problem, speed=1.0, patience=1.0), self.delay)


class ZhenHarlimPublished(ZhenHarlim):
    """Fits Q and R to the means of all lagged innovation products so far, with M and H regressed on the
    ensemble.

    Unlike `zhen-harlim`, it never forgets; on a linear problem that does not drift, the two are one. A
    regression needs a quarter more members than variables, and at least five more. With fewer, the tangent
    linear stands in; its cost is counted throughout. The paper's lags and relaxation time could not be
    checked.
    """

    name = "zhen-harlim-published"
    revision = 1
    mark = "published"

    def _follow(self, f: Filter, lags: int, fit: CellFit) -> None:
        products = Products(f.problem, lags, weighted=False, regressed=True)
        _adapt(f, products, fit, Schedule(f.problem, speed=1.0, patience=1.0, memory=np.inf), self.delay)
