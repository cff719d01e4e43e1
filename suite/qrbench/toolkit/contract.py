"""What every method must do, checked on small problems. It says nothing of accuracy."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from qrbench import checks
from qrbench.assimilation.estimate import Estimate
from qrbench.errors import Coded, NotApplicableError, codes
from qrbench.numerics.covariance import Diagonal, Fixed, Full, Homogeneous, Scalar, Symmetric
from qrbench.numerics.localisation import Localisation
from qrbench.systems.operators import Linear, Lorenz96, Operator, Selection
from qrbench.systems.problem import Problem
from qrbench.toolkit.fit_method import fit
from qrbench.toolkit.method import Method

_STEPS = 300


def _twin(
    model: Operator, observe: Operator, Q: Symmetric, R: Symmetric, start: np.ndarray, **fields: Any
) -> Problem:
    rng = np.random.default_rng(7)
    truth = model.trajectory(start, Q.sample(rng, _STEPS).T)
    observations = (observe(truth.T) + R.sample(rng, _STEPS)).T
    guesses = 2 * Q.diagonal().mean(), R.diagonal().mean() / 2
    return Problem(model, observe, observations, truth[0], Symmetric.of(1.0, Q.size), *guesses, **fields)


@functools.cache
def _problems() -> dict[str, Problem]:
    Q, R = Symmetric.of([[1.0, 0.3], [0.3, 0.5]]), Symmetric.of([0.4, 0.8, 0.6])
    model, observe = Linear([[0.8, 0.3], [-0.2, 0.7]]), Linear([[1, 0], [0.5, 1], [-1, 1]])
    linear = _twin(
        model, observe, Q, R, np.zeros(2), Q_structure=Full(2), R_structure=Diagonal(3), members=30
    )
    gaps = linear.observations.copy()
    gaps[np.random.default_rng(8).random(gaps.shape) < 0.25] = np.nan
    gaps[:2] = gaps[100:110] = gaps[-2:] = np.nan
    ring, sensors = Lorenz96(12), np.arange(12)
    chaotic = _twin(
        ring,
        Selection(12, sensors),
        Symmetric.of(0.05, 12),
        Symmetric.of(0.2, 12),
        ring.trajectory(8 + np.eye(12)[0], np.zeros((500, 12)))[-1],
        Q_structure=Homogeneous(12, 1, periodic=True),
        R_structure=Scalar(12),
        members=20,
        filter="enkf",
        localisation=Localisation(3, sensors, sensors, 12),
    )
    rows = np.arange(_STEPS)
    swing = np.sin(rows / 5)[:, None]
    real = linear.replace(
        model=Linear(model.matrix * (1 + swing[:, None] / 10), swing * [1.0, -0.5]),
        G=[[1.0], [0.5]],
        Q0=1.0,
        Q_structure=Scalar(1),
        errors=np.ones(3) + swing / 2,
        runs=rows // 120,
    )
    return {
        "a linear problem": linear,
        "missing values": linear.replace(observations=gaps),
        "a fixed Q": linear.replace(Q_structure=Fixed(Q)),
        "a fixed R": linear.replace(R_structure=Fixed(R)),
        "a varying system with G and runs": real,
        "a localised Lorenz-96 problem": chaotic,
    }


def check_method(method: Method) -> dict[str, Coded]:
    """Test whether a `method` keeps the contract, without which it is not ranked.

    Returns
    -------
    dict
        For each test problem, "ok", "skipped: why" or "failed: what", whose `code` says the same. The code of
        a failure is that of its first fault, such as "not-repeatable" or "not-causal".
    """
    checks.instance(method, Method, "The method")
    verdicts = {}
    for name, problem in _problems().items():
        try:
            faults = list(_faults(method, problem))
            verdicts[name] = (
                Coded(faults[0].code, f"failed: {'; '.join(faults)}") if faults else Coded("ok", "ok")
            )
        except NotApplicableError as error:
            verdicts[name] = Coded("skipped", f"skipped: {error}")
        except (Exception, SystemExit) as error:
            verdicts[name] = Coded("raises", f"failed: {type(error).__name__}: {error}")
    return verdicts


def summed_up(verdicts: dict[str, Coded]) -> Coded:
    """Of `check_method`'s verdicts: "ok", "contract-failed", or "contract-not-run" if all were skipped."""
    for problem, verdict in verdicts.items():
        if verdict.code not in ("ok", "skipped"):
            return Coded("contract-failed", f"on {problem} it {verdict}")
    if "ok" not in codes(verdicts.values()):
        return Coded("contract-not-run", "it skips every problem of the contract, so no check could run")
    return Coded("ok", "it keeps the contract")


def _numbers(estimate: Estimate) -> np.ndarray:
    parts = estimate.Q, estimate.R, estimate.inflation, estimate.relaxation
    return np.concatenate([[], *(np.ravel(np.asarray(part)) for part in parts if part is not None)])


def _faults(method: Method, problem: Problem) -> Iterator[Coded]:
    given = problem.Q0, problem.R0, problem.prior_cov, problem.prior_mean
    before = [np.array(part) for part in given]
    estimate = fit(method, problem, 1)
    if not np.array_equal(_numbers(estimate), _numbers(fit(method, problem, 1))):
        yield Coded("not-repeatable", "two runs with the same rng differ")
    if not all(np.array_equal(old, np.asarray(part)) for old, part in zip(before, given)):
        yield Coded("changes-problem", "it changed the problem")
    # `fit` hides what a method returns for a fixed covariance, so ask the method itself.
    raw = method.estimate(problem.standardised, np.random.default_rng(1))
    for name, structure, known in (
        ("Q", problem.Q_structure, problem.Q0),
        ("R", problem.R_structure, problem.R0),
    ):
        found, returned = getattr(estimate, name), getattr(raw, name)
        if name not in problem.unknown:
            if returned is not None and not np.allclose(Symmetric.of(returned, known.size), known):
                yield Coded("changes-fixed", f"it changed the fixed {name}")
        elif found is None:
            if name in method.estimates:
                yield Coded("missing-estimate", f"it declares {name} but returns none")
        elif not np.allclose(structure.project(found), found):
            yield Coded("wrong-structure", f"its {name} is not {structure.kind}")
    if method.online:
        states = fit(method, problem.replace(keep_states=True), 1).states
        if states is None or any(np.shape(part) != (problem.steps, problem.n) for part in states):
            yield Coded(
                "no-states",
                "it is online but returns no states, one for each time step, on problem.keep_states",
            )
        elif not (np.isfinite(states).all() and (states.variance >= 0).all()):
            yield Coded("invalid-states", "its states are not finite, or a variance is negative")
        elif not np.allclose(states.mean[:200], _blind_states(method, problem)[:200]):
            yield Coded("not-causal", "it is online but its analyses depend on later observations")


def _blind_states(method: Method, problem: Problem) -> np.ndarray:
    """The analyses when the observations from row 200 on are slightly different."""
    observations = problem.observations.copy()
    observations[200:] += 0.1
    states = fit(method, problem.replace(observations=observations, keep_states=True), 1).states
    assert states is not None
    return states.mean
