"""Scenarios: twin experiments that simulate a truth and its observations. Methods may not import this."""

from qrbench.suite.scenario.catalogue import scenarios, select_scenarios, select_twins
from qrbench.suite.scenario.definition import Scenario
from qrbench.suite.scenario.process import ErrorProcess, Setup, Truth
from qrbench.suite.scenario.twin import Twin

__all__ = [
    "ErrorProcess",
    "Scenario",
    "Setup",
    "Truth",
    "Twin",
    "scenarios",
    "select_scenarios",
    "select_twins",
]
