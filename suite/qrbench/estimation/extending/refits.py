"""White-noise fits of data from which a fault has been taken out. They move every entry of Q and R."""

from contextlib import suppress

import numpy as np

from qrbench.assimilation.estimate import Estimate
from qrbench.assimilation.extension import Extension
from qrbench.assimilation.filters.augmentation import shifted
from qrbench.assimilation.smoothers import KalmanSmoother
from qrbench.errors import DivergedError, InputError
from qrbench.estimation.extending.likelihood import Likelihood, covariances
from qrbench.estimation.optimisers.climbing import climb
from qrbench.numerics.covariance import Symmetric

_GROSS, _CLEANINGS = 10.0, 4  # standard deviations, and rounds


def without_biases(likelihood: Likelihood, extension: Extension) -> Estimate | None:
    problem, (Q, R) = shifted(likelihood.problem, extension), covariances(extension)
    with suppress(DivergedError, InputError), np.errstate(all="ignore"):
        start = problem.Q_structure.project(Q), problem.R_structure.project(R)
        white = climb(KalmanSmoother(problem), start, iterations=40, tol=0.1)
        likelihood.passes += white.passes
        return white
    return None


def without_outliers(likelihood: Likelihood, white: Extension) -> list[tuple[Symmetric, Symmetric]]:
    """Q and R without the gross outliers, which can spoil a fit by any factor; nothing if there are none."""
    problem, (Q, R), found = shifted(likelihood.problem, white), covariances(white), []
    with suppress(DivergedError, InputError), np.errstate(all="ignore"):
        for _ in range(_CLEANINGS):
            predicted = KalmanSmoother(problem).predict(Q, R)
            size = np.nan_to_num(abs(predicted.errors / predicted.spreads))
            if size.max() < _GROSS:
                break
            # The filter's next predictions are off too, but by less.
            wild = size > max(_GROSS / 2, size.max() / 3)
            problem = problem.replace(observations=np.where(wild, np.nan, problem.observations))
            clean = climb(KalmanSmoother(problem), iterations=25, tol=1.0)
            likelihood.passes += clean.passes + 1
            found = [(Q := clean.Q or Q, R := clean.R or R)]
    return found
