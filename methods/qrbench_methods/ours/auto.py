import numpy as np

from qrbench import Estimate, Method, Problem
from qrbench.toolkit import check_limits, counting_filters, pass_cap, stoppable
from qrbench_methods.ours._plan import Plan

# Of a time limit. The rest is for the acceptance test.
_FOR_FITS = 0.8


class Auto(Method):
    """Maximum likelihood in whichever way suits the system, accepted only if the filter forecasts better.

    It has four stages. *Choose* fits the first four fifths of the observed time steps with the Kalman
    smoother, as `em-fast` does. Where linearising may fail it also tries the ensemble smoother, or `probe` if
    members are few; then the factors on Q and R with which the reference filter forecasts best; and on a
    small, strongly nonlinear system `em-particle`. A large state or a small budget gets `probe` alone. A
    variance that the data cannot tell from zero is drawn towards its starting value.

    *Fit* repeats the best of these on all time steps, if the budget allows. *Extend* tests the innovations
    for a bias, errors that persist, heavy tails, a cross-covariance and drift, and adds those that the
    likelihood supports. Q and R stay the white-noise estimate. A large state is tested with probes. Small
    budgets and strongly nonlinear systems are not tested.

    *Accept* runs the reference filter with every fit met on the way, and with the starting value. A fit is
    replaced by one that clearly forecasts better. The starting value is returned, with a warning, if it does.

    In the scenarios the starting value is within a factor of ten of the truth. That helps this method's
    shrinkage, as it helps the priors of the Bayesian methods.
    """

    name = "auto"
    family = "ours"
    revision = 14
    source = "This project"
    source_checked = "Derived here."
    needs = "the tangent linear, or finite differences"
    tangent = True
    cost = "two runs of em-fast, 100 passes more where linearising fails, and 5 to 2000 for the tests"
    assumes = ()
    fits_fields = varying_R = True
    core = diffuse = fits_parameters = True

    iterations: int | None = None
    tol: float | None = None
    members: int | None = None

    def estimate(self, problem: Problem, rng: np.random.Generator) -> Estimate:
        problem = problem.replace(members=self.members or problem.members)
        check_limits(pass_cap(problem, self.iterations), self.tol or 0.0)
        with counting_filters() as filters:
            plan = Plan(problem, int(rng.integers(2**63)), self.iterations, self.tol)
            with stoppable(share=_FOR_FITS) as course:
                course.enter("choosing", passes_ahead=20 if problem.linear else 80)
                chosen = plan.choose()
                course.enter("fitting", passes_ahead=40)
                plan.fit(chosen)
                course.enter("testing for bias, autocorrelation, tails and drift", passes_ahead=100)
                plan.extend()
            if course.stopped and course.latest and course.stage in ("choosing", "fitting"):
                plan.keep(Estimate(*course.latest[:2], parameters=course.latest[2]))
            course.enter("accepting", passes_ahead=1)
            estimate = plan.accept()
        estimate.passes = filters.total()
        return estimate
