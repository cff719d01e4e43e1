"""How well drifts and jumps are followed, and how often one is found where there is none.

The arguments are the numbers of replicates for the two tables. No seed here is scored.
"""

import sys
from typing import Any

import numpy as np

import qrbench
from benchmarks import table
from qrbench.assimilation.estimate import States
from qrbench.estimation.drift import Drift, find_drift, follow
from qrbench.suite import scores
from qrbench.suite.protocol import true_filter
from qrbench.suite.scenario import Twin
from qrbench.toolkit import registry

SEED = 4001


def drift(period: int, q: float, r: float) -> dict[str, Any]:
    return {"process": "drift", "period": period, "q_swing": q, "r_swing": r}


def jump(period: int, q: float, r: float, share: float) -> dict[str, Any]:
    return {"process": "jump", "period": period, "q_factor": q, "r_factor": r, "share": share}


# All but the first three were kept aside while the filter was developed.
CHANGING = [
    ("ar1-drift", None),
    ("linear-jump", None),
    ("l96-drift", None),
    ("linear-partial", drift(1300, 3.0, 0.2)),
    ("linear-partial", jump(900, 1.0, 30.0, 0.3)),
    ("linear-varying", drift(700, 1.0, 6.0)),
    ("linear-varying", jump(350, 0.1, 1.0, 0.4)),
    ("tracking", jump(800, 25.0, 1.0, 0.3)),
    ("tracking", drift(1500, 5.0, 3.0)),
    ("l63-joint", jump(450, 1.0, 8.0, 0.35)),
    ("l96-dense", drift(330, 0.3, 6.0)),
    ("l96-nonlinear-obs", jump(300, 12.0, 0.5, 0.3)),
]
STEADY = ["ar1", "linear-2d", "linear-partial", "ar1-heavy-tails", "l63-joint", "growth", "l96-sparse"]


def constant(twin: Twin) -> tuple[qrbench.Symmetric, qrbench.Symmetric]:
    found = qrbench.fit(registry.load_method("em-fast"), twin.problem, np.random.default_rng(0))
    return found.Q or twin.problem.Q0, found.R or twin.problem.R0


def over_oracle(twin: Twin) -> dict[str, float]:
    """Test-window RMSE of the constant filter, the following one, and the published online methods."""
    both, start, (Q, R) = twin.both_windows.replace(keep_states=True), twin.problem.steps, constant(twin)
    found = find_drift(twin.problem, Q, R, 1)
    assert found is not None
    runs = {
        "oracle": true_filter(twin, both, np.random.default_rng(1)),
        "constant": follow(both, Q, R, Drift(), 1).states,
        "followed": follow(both, found.Q, found.R, found.drift, 1).states,
    }
    for name, kind in registry.methods().items():
        if kind.online and kind.mark == "published":
            try:
                states = qrbench.fit(kind(), both, np.random.default_rng(1)).states
            except (qrbench.NotApplicableError, qrbench.DivergedError):
                continue
            runs |= {name: states} if states else {}
    errors = {
        name: scores.rmse(
            States(states.mean[start:], states.variance[start:]), twin.truth[start:], twin.units
        )
        for name, states in runs.items()
    }
    return {name: error / errors["oracle"] for name, error in errors.items() if name != "oracle"}


if __name__ == "__main__":
    replicates, series = map(int, sys.argv[1:3]) if len(sys.argv) > 2 else (4, 100)
    table.header("system", "errors", "constant", "followed", "best published online method")
    for name, errors in CHANGING * (replicates > 0):
        scenario = qrbench.scenarios()[name].with_overrides({"truth.errors": errors} if errors else {})
        each = [over_oracle(scenario.simulate(SEED, replicate)) for replicate in range(replicates)]
        means = {key: np.mean([run.get(key, np.inf) for run in each]) for key in each[0]}
        ours = [f"{means.pop(key):.3f}" for key in ("constant", "followed")]
        best = [f"{means[key]:.3f} {key}" for key in sorted(means, key=means.__getitem__)[:1]]
        table.row(name, " ".join(map(str, (errors or {}).values())), *ours, *best or ["none applies"])
    table.header("steady system", f"drifts found in {series} series")
    for name in STEADY * (series > 0):
        twins = (qrbench.scenarios()[name].simulate(SEED, replicate) for replicate in range(series))
        table.row(name, sum(find_drift(twin.problem, twin.Q, twin.R) is not None for twin in twins))
