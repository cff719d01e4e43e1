"""What the particle filters share."""

from typing import Any

from qrbench import checks
from qrbench.assimilation.filters.filter import Filter
from qrbench.errors import NotApplicableError
from qrbench.numerics.covariance.validation import by_entries
from qrbench.systems.problem import ASSUMPTIONS, Problem


class Particles(Filter):
    """A filter whose members are particles: `advance` moves it, but it has no Kalman analysis."""

    def __init__(self, problem: Problem, *args: Any, **keywords: Any) -> None:
        prior = checks.instance(problem, Problem, "The problem").prior_cov
        if prior is not None and prior.operator:  # the proposals read its entries
            problem = problem.replace(prior_cov=by_entries(prior))
        super().__init__(problem, *args, **keywords)
        self.update_slot = 0

    def _localise(self, problem: Problem) -> None:
        """There is no sample covariance to keep room for, or to taper."""
        if problem.G is not None:
            raise NotApplicableError(f"a particle filter needs {ASSUMPTIONS['additive']}")
        if self.Q.operator:
            raise NotApplicableError(f"a particle filter needs {ASSUMPTIONS['entries']}")
