"""Whether one filter predicts the observations better than another."""

from typing import NamedTuple

import numpy as np

from qrbench.numerics.compiled import Vector

# Two routes to one maximum differ by less than this in log-likelihood, however steadily.
ROUNDING = 0.1


class Lead(NamedTuple):
    """A difference of two log-likelihoods, and its standard error."""

    total: float
    stderr: float

    def beyond(self, errors: float = 2.0) -> bool:
        """Whether it is more than so many standard errors."""
        return self.total > max(errors * self.stderr, ROUNDING)


def lead(first: Vector, second: Vector) -> Lead:
    """Of the first over the second, from each one's log-likelihood of the same rows."""
    differences = first - second
    return Lead(float(differences.sum()), sum_stderr(differences))


def sum_stderr(terms: Vector) -> float:
    """The standard error of a sum of serially correlated terms, by Newey and West's estimator."""
    if len(terms) < 2:
        return np.inf
    centred = terms - terms.mean()
    lags = int(len(terms) ** (1 / 3))
    shared = sum((1 - lag / (lags + 1)) * (centred[lag:] @ centred[:-lag]) for lag in range(1, lags + 1))
    return float(np.sqrt(max(centred @ centred + 2 * shared, 0.0) * len(terms) / (len(terms) - 1)))
