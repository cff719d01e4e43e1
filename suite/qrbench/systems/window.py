"""A stretch of a problem's rows, as a problem of its own."""

import dataclasses
from typing import Any

import numpy as np

from qrbench import checks
from qrbench.errors import NotApplicableError
from qrbench.numerics.sites import Sites
from qrbench.systems.noise import Noise
from qrbench.systems.operators.rescheduled import Rescheduled
from qrbench.systems.problem import Problem


def window(problem: Problem, start: int, stop: int, **changes: Any) -> Problem:
    """The standardised `problem` from the time step `start` to before `stop`, with its prior.

    Parameters are held. `changes` are other values for its fields, as for `Problem.replace`.
    """
    problem = checks.instance(problem, Problem, "The problem").standardised
    start = checks.whole(start, "start", 0, problem.steps - 1)
    rows, G = slice(start, checks.whole(stop, "stop", start + 1, problem.steps)), problem.G
    fields: dict[str, Any] = {"observations": problem.observations[rows], "parameters": None}
    for name, operator in (("model", problem.model), ("observe", problem.observe)):
        fields[name] = (
            operator if operator.span is None else Rescheduled(operator, np.arange(start, operator.span))
        )
    fields["G"] = None if G is None else Noise(G.steps, G.which[rows], G.scale[rows])
    fields["runs"] = None if problem.runs is None else problem.runs[rows]
    if (where := problem.localisation) is not None and len(where.sensors) > 1:
        fields["localisation"] = dataclasses.replace(where, observation_positions=where.sensors[rows])
    if start and problem.R0.operator:
        raise NotApplicableError(
            "it fits stretches of the time steps, and R follows moving sensors", code="varying-r"
        )
    if (sites := problem.sites) is not None and sites.moves:
        fields["sites"] = Sites(sites.positions[rows], sites.periods, sites.sphere)
    return problem.replace(**fields | changes)
