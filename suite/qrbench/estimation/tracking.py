"""The one test of whether a filter has lost track of the state."""

from qrbench.errors import Coded

LOST = Coded(
    "lost-track",
    "The filter's errors were far larger than its spread, so it may have lost the state, and Q and R may be "
    "far off. Try more members, a shorter localisation or a larger starting value of Q.",
)
_MOST_SQUARE, _MOST_RATIO = 4.0, 1.5


def lost_track(*, mean_square: float = 1.0, ratio: float = 1.0, behind: float = 0.0, cycles: int = 1) -> bool:
    """Whether a filter has lost track of the state, by any of the signs that the caller has measured.

    A sign that is NaN counts as lost.

    Parameters
    ----------
    mean_square : float
        The mean square of its whitened innovations, which is 1 if its spread is right.
    ratio : float
        Its innovations' variance over that of another filter on the same rows. A log-likelihood that is
        lower by d for each observed value stands for a ratio of exp(2 d).
    behind : float
        How far an extended Kalman filter's log-likelihood is below an ensemble's, with the same Q and R.
        Sampling noise alone puts the ensemble behind, so even a small lead means that linearising fails.
    cycles : int
        The observed rows that `behind` is summed over.
    """
    return not (mean_square <= _MOST_SQUARE and ratio <= _MOST_RATIO and behind < cycles**0.5 / 2)
