"""How often `qrbench.estimate` says that a model does not fit. The argument is the number of series."""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.random import Generator

import qrbench
from qrbench.estimation.misfit import MISFIT_CODES

Case = tuple[Any, dict[str, Any]]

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

if __name__ == "__main__":
    series = int(sys.argv[1]) if len(sys.argv) > 1 else 200
    for name, make in (RIGHT | WRONG).items():
        results = (qrbench.estimate(*make(np.random.default_rng(seed))) for seed in range(1, series + 1))
        flagged = sum(any(code in MISFIT_CODES for code in result.warning_codes) for result in results)
        print(f"{'right' if name in RIGHT else 'wrong'}  {flagged / series:6.1%}  {name}", flush=True)
