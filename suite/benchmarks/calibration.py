"""`qrbench.calibrate` on systems that share no code with it, from guesses five times too high or too low.

The seeds take the combinations of high and low in turn. The RMSE is that of the system's analyses with the
values found, over that with the true ones. `dapper` needs DAPPER, and the examples of a clone.
"""

import argparse
import runpy
import time
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

import qrbench
from benchmarks import ring_filter, table

_EXAMPLES = Path(__file__).parents[2] / "examples"
_KINDS = {"amplitude": "sd", "length": "length", "time": "length"}
_TENDENCIES = {"amplitude": 0.2, "length": 2.0, "r": 0.25}
_SEEDS = {"tracer": 20, "lorenz96": 4, "dapper": 4, "sppt": 8, "sppt-time": 8}


class System(NamedTuple):
    code: Mapping[str, Any]  # with `simulate` and `assimilate`
    truth: dict[str, float]
    period: float
    x: np.ndarray
    types: Any = "state"
    known: dict[str, float] = {}


def system(name: str) -> System:
    if name == "tracer":
        code = runpy.run_path(str(_EXAMPLES / "calibrate_program/system.py"))
        return System(code, code["NATURE"], code["CELLS"], code["X"], code["TYPES"])
    if name == "dapper":
        code = runpy.run_path(str(_EXAMPLES / "calibrate_dapper/system.py"))
        return System(code, code["NATURE"], code["SIZE"], np.arange(code["SIZE"]))
    ring = System(vars(ring_filter), {"q": 0.05, "r": 0.5}, ring_filter.SIZE, ring_filter.X)
    if name == "sppt":
        return ring._replace(truth=_TENDENCIES, known={"time": 3.0})
    return ring._replace(truth=_TENDENCIES | {"time": 3.0}) if name == "sppt-time" else ring


def trial(s: System, seed: int) -> tuple[qrbench.Calibration, float]:
    """The calibration, and the ratio of the RMSEs."""
    simulate, assimilate = s.code["simulate"], s.code["assimilate"]
    states, real = simulate(s.truth | s.known, seed)

    def run(values: dict[str, float], truth: dict[str, float] | None, seed: int) -> dict[str, np.ndarray]:
        omb = assimilate(values | s.known, simulate(truth | s.known, seed)[1] if truth else real)[1]
        columns = {"time": np.arange(len(omb))[:, None], "type": s.types, "x": s.x, "omb": omb}
        return {name: np.broadcast_to(column, omb.shape).ravel() for name, column in columns.items()}

    def rmse(values: dict[str, float]) -> float:
        if "dapper" in s.code:
            s.code["dapper"].set_seed(seed + 1)  # the same noise in both filters
        return float(np.sqrt(np.mean((assimilate(values | s.known, real)[0] - states)[40:] ** 2)))

    guesses = {
        name: {"guess": value * (5 if seed >> k & 1 else 0.2), "kind": _KINDS.get(name, "variance")}
        for k, (name, value) in enumerate(s.truth.items())
    }
    result = qrbench.calibrate(run, guesses, period=s.period, seed=seed)
    return result, rmse(result.parameters) / rmse(s.truth)


def report(name: str, seeds: range) -> None:
    s, started = system(name), time.process_time()
    print(f"\n{name}")
    table.header("seed", *s.truth, "runs", "RMSE", "warnings")
    errors, covered = [], []
    for seed in seeds:
        result, ratio = trial(s, seed)
        errors.append([result.parameters[key] / value - 1 for key, value in s.truth.items()])
        stderr = [result.parameters_stderr[key] / value for key, value in s.truth.items()]
        covered.append(np.abs(errors[-1]) <= 1.96 * np.array(stderr))
        found = (f"{error:+.1%} ± {each:.1%}" for error, each in zip(errors[-1], stderr))
        warnings = ", ".join(f"{count} {code}" for code, count in Counter(result.warning_codes).items())
        table.row(seed, *found, result.runs, f"{ratio - 1:+.2%}", warnings)
    table.row("largest", *(f"{each:.1%}" for each in np.abs(errors).max(axis=0)), "", "", "")
    table.row("covered", *(f"{each} of {len(seeds)}" for each in np.sum(covered, axis=0)), "", "", "")
    print(f"\n{table.duration(time.process_time() - started)} of processor time.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--system", action="append", choices=_SEEDS, help="default: all")
    parser.add_argument("--seeds", type=int, help="how many; by default enough for each combination")
    parser.add_argument("--first-seed", type=int, default=16)
    options = parser.parse_args()
    with threadpool_limits(1), np.errstate(all="ignore"):
        for name in options.system or _SEEDS:
            report(name, range(options.first_seed, options.first_seed + (options.seeds or _SEEDS[name])))


if __name__ == "__main__":
    main()
