"""How soon em-fast reaches EM's answer, and whether it is as precise as it can be and says it is."""

import argparse
import time
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import qrbench
from benchmarks import table
from qrbench.assimilation.estimate import pair
from qrbench.assimilation.smoothers import smoother
from qrbench.errors import DivergedError
from qrbench.estimation.cramer_rao import expected_information
from qrbench.estimation.optimisers.climbing import climb
from qrbench.numerics.covariance import Symmetric
from qrbench.numerics.covariance.maximise import maximise
from qrbench.systems.problem import Problem

_SCENARIOS = ("l63-additive", "l63-additive-every10", "l63-joint", "l96-sparse")
_SMOOTHERS = {"ekf": "EKS", "enkf": "EnKS"}
_NEAR = 0.01
Pair = tuple[Symmetric, Symmetric]


def _distance(Q: Symmetric, limit: Symmetric) -> float:
    return float(np.linalg.norm(Q.dense() - limit.dense()) / np.linalg.norm(limit.dense()))


def _em_step(problem: Problem, passes: Any, Q: Symmetric, R: Symmetric) -> Pair:
    expected = passes.expect(Q, R)
    return (
        maximise(problem.Q_structure, expected.Q_moment, Q),
        maximise(problem.R_structure, expected.R_moment, R),
    )


def _limit(problem: Problem, passes: Any) -> tuple[Pair, list[Symmetric]]:
    """EM's fixed point, by em-fast at a tight tolerance, and the Q of each pass on the way."""
    name = "expect" if passes.ensemble else "scores"  # what each pass calls
    visited, one_pass = [], getattr(passes, name)

    def recording(Q: Symmetric, *rest: Any, **options: Any) -> Any:
        visited.append(Q)
        return one_pass(Q, *rest, **options)

    setattr(passes, name, recording)
    limit = pair(climb(passes, iterations=40, tol=1e-4), problem)
    delattr(passes, name)
    return limit, visited


def passes_row(problem: Problem, scheme: str, seed: int, seconds: float) -> list[str]:
    """All runs share one smoother, and so an ensemble's random numbers."""
    passes = smoother(problem, seed, scheme)
    limit, visited = _limit(problem, passes)
    fast = 1 + max((k for k, Q in enumerate(visited) if _distance(Q, limit[0]) > _NEAR), default=-1)
    default = climb(passes)
    now, plain, deadline = (problem.Q0, problem.R0), 0, time.process_time() + seconds
    while (left := _distance(now[0], limit[0])) > _NEAR:
        if plain >= 5 * max(fast, default.passes) and time.process_time() > deadline:
            break
        now, plain = _em_step(problem, passes, *now), plain + 1
    return [
        str(fast) if fast < len(visited) else "not settled",
        str(plain) if left <= _NEAR else f"> {plain} ({left:.1%} off)",
        f"{default.passes} ({_distance(pair(default, problem)[0], limit[0]):.2%} off)",
        f"{_distance(_em_step(problem, passes, *limit)[0], limit[0]):.0e}",
    ]


def print_passes(names: list[str], overrides: dict[str, int], seed: int, seconds: float) -> None:
    print(f"Passes until Q is within {_NEAR:.0%} of EM's limit (Frobenius norm), seed {seed}.")
    table.header("Scenario", "Smoother", "em-fast", "Plain EM", "em-fast stops at", "EM's step at the limit")
    for name in names:
        problem = qrbench.scenarios(edition=1)[name].with_overrides(overrides).simulate(seed).problem
        for scheme, title in _SMOOTHERS.items():
            try:
                table.row(name, title, *passes_row(problem, scheme, seed, seconds))
            except DivergedError as error:
                table.row(name, title, f"diverged: {error}", "", "", "")


def _parameters(problem: Problem, Q: Any, R: Any) -> np.ndarray:
    return np.concatenate([problem.Q_structure.parameters(Q), problem.R_structure.parameters(R)])


def print_efficiency(replicates: int, seed: int) -> None:
    scenario, method = qrbench.scenarios(edition=1)["linear-2d"], qrbench.load_method("em-fast")
    errors, covered = [], []
    for replicate in range(replicates):
        twin = scenario.simulate(seed, replicate)
        problem = twin.problem
        found = qrbench.fit(method, problem, replicate)
        errors.append(_parameters(problem, found.Q, found.R) - _parameters(problem, twin.Q, twin.R))
        covered.append(abs(errors[-1]) <= 1.96 * _parameters(problem, found.Q_stderr, found.R_stderr))
    information = expected_information(problem, twin.Q, twin.R)
    assert information is not None
    bounds = np.sqrt(np.diag(np.linalg.inv(information)))
    spreads, shares = np.sqrt(np.mean(np.square(errors), axis=0)), np.mean(covered, axis=0)
    names = [f"Q{name}" for name in problem.Q_structure.names]
    names += [f"R{name}" for name in problem.R_structure.names]
    print(f"\nem-fast on linear-2d, {replicates} replicates, seed {seed}.")
    table.header("Parameter", "RMS error", "Cramér-Rao bound", "Ratio", "95% intervals cover")
    for name, spread, bound, share in zip(names, spreads, bounds, shares):
        table.row(name, f"{spread:.3f}", f"{bound:.3f}", f"{spread / bound:.2f}", f"{share:.1%}")
    table.row("all", "", "", f"{np.sqrt(np.mean((spreads / bounds) ** 2)):.2f}", f"{shares.mean():.1%}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scenarios", nargs="*", default=_SCENARIOS, help="none skips the first table")
    parser.add_argument("--replicates", type=int, default=200, help="0 skips the second table")
    parser.add_argument("--seconds", type=float, default=6, help="after which plain EM may be cut short")
    parser.add_argument("--window", type=int, help="instead of the scenarios' own, in the first table")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    with threadpool_limits(1):
        if options.scenarios:
            overrides = {"window": options.window} if options.window else {}
            print_passes(options.scenarios, overrides, options.seed, options.seconds)
        if options.replicates:
            print_efficiency(options.replicates, options.seed)


if __name__ == "__main__":
    main()
