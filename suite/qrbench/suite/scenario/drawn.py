"""Scenarios in which each replicate is a new system, drawn by the function that `draw` names."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from qrbench.assimilation.estimate import States
from qrbench.assimilation.filters.cycle import run
from qrbench.assimilation.filters.filter import Filter
from qrbench.errors import DivergedError, InputError
from qrbench.suite.scenario.twin import BLOWN_UP, Twin, streams
from qrbench.suite.scores import coverage

Tables = dict[str, Any]
_MOST_DRAWS = 20
# An ensemble gets the least of these with which the oracle's 95% intervals cover so much of the truth.
_INFLATIONS, _COVERED = (1.0, 1.04, 1.1, 1.2, 1.4), 0.9


def drawn_twin(
    draw: Callable[[np.random.Generator], tuple[Tables, Tables]],
    simulate: Callable[[Tables], Twin],
    label: tuple[int, str, int],
    tunes: bool,
) -> Twin:
    """The first system on which the oracle works. No estimator has a say in that."""
    rng = streams(label[0], f"systems of {label[1]}", label[2])[0]
    for refused in range(_MOST_DRAWS):
        tables, factors = draw(rng)
        try:
            twin = simulate(tables)
        except InputError as error:
            if error.code != BLOWN_UP:
                raise
            continue
        adjustable = tunes and twin.problem.filter != "ekf"
        for inflation in _INFLATIONS if adjustable else [twin.problem.inflation]:
            twin = replace(twin, problem=twin.problem.replace(inflation=inflation))
            if _oracle_works(twin):
                return replace(twin, factors=factors | _guess_factors(twin) | {"refused": refused})
    raise InputError(
        f"{label[1]}: with the true Q and R, the filter failed on {_MOST_DRAWS} drawn systems in a row.",
        code="oracle-fails",
    )


def _oracle_works(twin: Twin) -> bool:
    problem = twin.both_windows.at(twin.parameters).sequential.replace(keep_states=True)
    if problem.linear and problem.filter == "ekf":
        return True
    with suppress(DivergedError):
        run(f := Filter(problem, 0, Q=twin.Q, R=twin.R))
        return coverage(States(f.record.means, f.record.variances), twin.truth) >= _COVERED
    return False


def _guess_factors(twin: Twin) -> dict[str, float]:
    pairs = {"q_guess": (twin.problem.Q0, twin.Q), "r_guess": (twin.problem.R0, twin.R)}
    return {key: float(a.diagonal().sum() / b.diagonal().sum()) for key, (a, b) in pairs.items()}
