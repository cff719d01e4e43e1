"""A pass of a variational reference filter, for given Q and R."""

import numpy as np

from qrbench import checks
from qrbench.assimilation.estimate import States
from qrbench.assimilation.filters.background import root_of
from qrbench.assimilation.filters.filter import Filter, Hybrid
from qrbench.assimilation.smoothers.ensemble import EnsembleSmoother
from qrbench.assimilation.smoothers.passes import Smoothed
from qrbench.assimilation.variational import four_d, ienks
from qrbench.errors import DivergedError
from qrbench.numerics.compiled import Vector
from qrbench.numerics.covariance import Symmetric
from qrbench.systems.problem import Problem
from qrbench.systems.variational import STATIC


def smooth_variationally(
    given: Problem,
    Q: Symmetric,
    R: Symmetric,
    rng: np.random.Generator | int,
    inflation: float | Vector | None = None,
    relaxation: float | None = None,
    start: int = 0,
    rotate: bool = False,
) -> Smoothed:
    """The prior must be proper. `rotate` is for the IEnKS without localisation."""
    if given.filter in STATIC:
        return EnsembleSmoother(given, rng).smooth(
            Q, R, inflation=inflation, relaxation=relaxation, start=start
        )
    problem, (Q, R) = given.standardised.replace(keep_states=False), given.covariances(Q, R)
    rows = slice(checks.whole(start, "start", 0, problem.steps - 1), None)
    seed = int(checks.generator(rng).integers(2**63))
    f = Filter(problem, seed, "ekf" if problem.filter == "4dvar" else "enkf", Q=Q, R=R)
    f.tune(inflation, relaxation)
    w: four_d.FourD | ienks.Ienks
    if f.ensemble:
        f.rotate, w = rotate, ienks.Ienks(problem)
        ienks.run(f, w)
    else:
        w = four_d.FourD(problem)
        if w.opening.all():  # every window starts from the prior
            root = np.zeros((problem.n, 0))
        elif problem.variational.B is None:
            static = Hybrid(problem, seed, "hybrid", Q=Q, R=R)
            static.tune(inflation, relaxation)
            root = static.analysis_root
        else:
            root = root_of(problem.variational.B)
        w.B = root @ root.T
        four_d.run(f, w)
    if not (np.isfinite(w.means).all() and np.isfinite(w.variances).all()):
        raise DivergedError("the smoother's state is no longer finite")
    filtered, smoothed = map(States, w.means[:, rows], w.variances[:, rows])
    found = Smoothed(
        filtered, smoothed, w.innovations[rows], w.innovation_variance[rows], w.step_loglik[rows]
    )
    return found.in_units_of(given)
