"""Errors whose size drifts or jumps: a test for them, and a filter that follows a factor on Q and on R."""

from qrbench.estimation.drift.finding import DriftFinding, find_drift
from qrbench.estimation.drift.following import Followed, follow
from qrbench.estimation.drift.settings import Drift

__all__ = ["Drift", "DriftFinding", "Followed", "find_drift", "follow"]
