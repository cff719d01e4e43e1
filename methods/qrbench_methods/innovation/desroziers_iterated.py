from qrbench.toolkit import Filter, unit_weights
from qrbench_methods.innovation._passes import Diagnosis, Iterated, Means, filled


class DesroziersIterated(Iterated):
    """Filters the whole window, sets R to the mean product of analysis residual and innovation and the
    inflation to the rest of the innovation variance, and repeats.

    The inflation's factor in one pass is kept between 1/4 and 5/4, and steps that turn round are damped; that
    moves no fixed point. If a rise blows the filter up, the value before it becomes a ceiling. A deflation
    that loses the truth (the innovation variance is half as large again as the starting value's) is taken
    halfway back, and that becomes a floor. Q stays at its starting value. Traces weigh each observation by
    its first-guess precision.

    Where HPHᵀ and R have the same shape, as with one observation, every pair that explains the innovation
    variance is a fixed point: the iteration converges at once, near the starting value's ratio of the two.
    Where the shapes differ little, R creeps, and the result depends on `iterations`. With a small ensemble it
    can creep far past the truth, which it does not with the extended Kalman filter. As in `desroziers`, one
    factor cannot suit both observed and unobserved variables.
    """

    name = "desroziers-iterated"
    revision = 3
    mark = "published"
    source = "Desroziers et al. (2005); Ménard (2016)"
    source_checked = "Tandeo et al. (2020), eqs. 6 and 8."
    needs = "any filter"
    cost = "a filter pass an iteration"
    assumes = ()

    def diagnose(self, f: Filter) -> Diagnosis:
        means, problem = Means(f), f.problem
        R = filled(means.residuals, means.count, f)
        variances = problem.R_structure.project(R).diagonal()
        weights = means.count.diagonal() * unit_weights(problem.R0)
        spread = weights @ means.spread.diagonal()
        excess = weights @ (means.innovations.diagonal() - variances)
        misfit = float(weights @ means.innovations.diagonal())
        return Diagnosis(R, float(excess / spread) if spread > 0 else 1.0, misfit)
