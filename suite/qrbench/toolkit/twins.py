"""The search behind `qrbench calibrate`, for a method that makes the runs itself."""

from qrbench.estimation.twins.search import match_twins
from qrbench.estimation.twins.statistics import Departures

__all__ = ["Departures", "match_twins"]
