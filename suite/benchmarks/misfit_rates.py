"""How often the checks of fit say that a model does not fit, where it is right and where it is wrong.

The arguments are the number of drawn systems of each kind, and the method. Unless that is named it is
em-fast, but the nonlinear systems, which are dear to fit, get their true Q and R. No seed here is scored.
"""

import sys
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.signal import lfilter

import qrbench
from benchmarks import table
from qrbench.estimation.misfit import CHECKS, check_fit
from qrbench.suite.scenario import Twin

Case = tuple[Any, dict[str, Any]]

SEED = 2000
DRAWN = ["drawn-linear", "drawn-oscillator", "drawn-lorenz63", "drawn-lorenz96"]
WALK = {"model": {"F": [[1.0]]}}
F = np.array([[0.8, 0.3, 0.0], [-0.2, 0.7, 0.1], [0.1, -0.4, 0.5]])
H = np.array([[1.0, 0.5, 0.0], [0.0, -1.0, 2.0], [1.0, 0.0, 1.0]])
ROOT = np.array([[1.0, 0.0, 0.0], [0.8, 0.6, 0.0], [0.7, 0.3, 0.6]])
THREE = {"model": {"F": F}, "observations": {"H": H}, "Q": {"structure": "full"}, "R": {"structure": "full"}}


def states(step: Callable[[Any], Any], noise: np.ndarray) -> np.ndarray:
    x = noise.copy()
    for k in range(1, len(x)):
        x[k] += step(x[k - 1])
    return x


def walk(rng: Generator, rows: int, errors: np.ndarray | None = None, drift: float = 0.0) -> np.ndarray:
    return (drift + rng.normal(size=rows)).cumsum() + (rng.normal(size=rows) if errors is None else errors)


def holed(rng: Generator, y: np.ndarray, share: float) -> np.ndarray:
    return np.where(rng.random(y.shape) < share, np.nan, y)


def three(rng: Generator) -> np.ndarray:
    return states(F.dot, rng.normal(size=(200, 3)) @ ROOT.T) @ H.T + rng.normal(size=(200, 3)) @ ROOT.T


def trend(rng: Generator) -> Case:
    y = rng.normal(0, 0.1, 60).cumsum().cumsum() + rng.normal(size=60)
    return y, {
        "model": {"F": [[1, 1], [0, 1]]},
        "observations": {"H": [[1, 0]]},
        "Q": {"structure": "diagonal"},
    }


def trials(rng: Generator) -> Case:
    y = np.concatenate([rng.normal(0, 20) + walk(rng, 10) for _ in range(12)])
    return {"trial": np.arange(120) // 10, "y": y}, WALK | {"observations": {"run": "trial"}}


def uneven(rng: Generator) -> Case:
    gaps = rng.exponential(size=150)
    y = rng.normal(0, np.sqrt(gaps)).cumsum() + rng.normal(size=150)
    return {"time": gaps.cumsum(), "y": y}, {"model": {"A": [[0.0]]}}


def bent(x: np.ndarray) -> np.ndarray:
    return 0.7 * x + 0.5 * np.sin(x)


def nonlinear(rng: Generator) -> Case:
    y = states(bent, rng.normal(0, 0.5, 150)) + rng.normal(0, 0.5, 150)
    return y, {"model": {"kind": "python", "step": bent}, "prior": {"mean": [0.0], "cov": 0.25}}


RIGHT: dict[str, Callable[[Generator], Case]] = {
    "walk, 20 rows": lambda rng: (walk(rng, 20), WALK),
    "walk, 100 rows": lambda rng: (walk(rng, 100), WALK),
    "walk, 200 rows, 60% missing": lambda rng: (holed(rng, walk(rng, 200), 0.6), WALK),
    "level and slope, 60 rows": trend,
    "three correlated sensors, 200 rows": lambda rng: (three(rng), THREE),
    "the same, 30% missing": lambda rng: (holed(rng, three(rng), 0.3), THREE),
    "12 runs of 10 rows": trials,
    "uneven times, 150 rows": uneven,
    "mildly nonlinear, 150 rows": nonlinear,
}
WRONG: dict[str, Callable[[Generator], Case]] = {
    "a drift of 0.3": lambda rng: (walk(rng, 300, drift=0.3), WALK),
    "a cycle of amplitude 2": lambda rng: (walk(rng, 300) + 2 * np.sin(np.arange(300) * np.pi / 6), WALK),
    "AR(1) model errors, 0.5": lambda rng: (states(lambda e: e / 2, rng.normal(size=300)).cumsum(), WALK),
    "Student errors, 3 degrees": lambda rng: (walk(rng, 300, rng.standard_t(3, 300)), WALK),
    "1% outliers of 10": lambda rng: (walk(rng, 300) + 10 * (rng.permutation(300) < 3), WALK),
    "a heading near north": lambda rng: (3 * walk(rng, 300) % 360, WALK),
}
# What is added to a drawn system's observations, in standard deviations of their errors.
FAULTS: dict[str, Callable[[Generator, tuple[int, ...]], Any]] = {
    "an offset of 1": lambda rng, shape: 1.0,
    "1% outliers of 10": lambda rng, shape: 10 * rng.choice([-1, 0, 1], shape, p=[0.005, 0.99, 0.005]),
    "AR(1) errors, 0.8": lambda rng, shape: lfilter([0.6], [1, -0.8], rng.normal(size=shape), axis=0),
}


def drawn(twin: Twin, method: str | None, fault: str | None = None) -> dict[str, str]:
    """The checks of a method's estimate, or else of the true Q and R."""
    problem, y = twin.problem, twin.problem.observations.copy()
    if fault:
        rows = np.isfinite(y).any(axis=1)
        y[rows] += np.sqrt(twin.R.diagonal()) * FAULTS[fault](np.random.default_rng(SEED), y[rows].shape)
        problem = problem.replace(observations=y)
    found = qrbench.fit(qrbench.load_method(method), problem) if method else qrbench.Estimate(twin.Q, twin.R)
    return check_fit(problem, found).checks


def report(model: str, case: str, results: Sequence[dict[str, str]]) -> None:
    failed = np.array([[each[name] == "failed" for name in CHECKS] for each in results])
    undecided = np.mean([any(each[name] == "not run" for name in CHECKS) for each in results])
    shares = failed.any(axis=1).mean(), *failed.mean(axis=0), undecided
    table.row(model, case, len(results), *(f"{share:.1%}" for share in shares))


if __name__ == "__main__":
    series, named = int(sys.argv[1]) if len(sys.argv) > 1 else 200, sys.argv[2] if len(sys.argv) > 2 else None
    table.header("model", "case", "series", "any fails", *CHECKS, "any not run")
    for name in DRAWN:
        twins = [qrbench.scenarios()[name].simulate(SEED, k) for k in range(series)]
        method = named or ("em-fast" if name == "drawn-linear" else None)
        report("right", name, [drawn(twin, method) for twin in twins])
        for fault in FAULTS:
            report("wrong", f"{name}, {fault}", [drawn(twin, method, fault) for twin in twins[: series // 5]])
    for name, make in (RIGHT | WRONG).items():
        cases = (make(np.random.default_rng([SEED, k])) for k in range(series // (2 if name in RIGHT else 4)))
        results = [qrbench.estimate(*case, named or "em-fast").checks for case in cases]
        report("right" if name in RIGHT else "wrong", name, results)
