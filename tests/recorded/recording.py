"""Small outputs of every built-in method, filter and scenario, which change only with a revision.

Run this file (`make record`) to record them anew.
"""

import json
import math
import sys
from functools import cache
from pathlib import Path

import numpy as np

from qrbench import revision
from qrbench.suite.protocol import run_cell
from qrbench.suite.runner.sources import declared_revision
from qrbench.suite.scenario import scenarios
from qrbench.suite.scenario.code import is_built_in
from qrbench.suite.store.cells import plain
from qrbench.suite.store.files import digest
from qrbench.systems.variational import SCHEMES
from qrbench.toolkit import registry

FILE = Path(__file__).with_name("outputs.json")
SEED = 7
TOLERANCE = 1e-5
# COBYQA stops at a coarse step, and here a change of 1e-15 in its start moves that end by over 1%.
ROUGH = {"ml-gradient-published on l63-additive": 0.05}
# Every method runs on these: dense and linear, then a localised ensemble with Q and R unknown, and R known.
# They are taken in the first edition, which no tuning moves.
FOR_METHODS = {
    "linear-2d": {"window": 80},
    "l96-sparse": {"model.size": 12, "members": 16, "localisation": 2.0},
    "l63-additive": {"members": 20},
}
UNRECORDED = ("scenario", "method", "replicate", "reason", "seconds", "model_steps", "passes")
UNRECORDED += ("filter_runs", "crps_headline", "crps_online")  # which move only with others


def shortened(name, overrides, edition=None):
    """So short that chaos cannot grow another processor's rounding into a difference."""
    scenario = scenarios(edition)[name]
    short = {"window": 24, "windows.test": 12, "windows.spin_up": 5}
    if scenario.definition["prior"]["kind"] == "climatology":  # of a long free run
        short |= {"prior.kind": "near-truth", "prior.cov": 1.0}
    if scenario.definition["truth"]["errors"].get("process") == "two-scale":  # ten times as fast
        short |= {"window": 4, "windows.test": 2, "windows.spin_up": 1}
    if scenario.drawn:
        short["interval"] = 2
    if np.max(scenario.definition["truth"]["interval"]) >= 12:
        short["interval"] = 10
    return scenario.with_overrides(short | overrides)


@cache
def cases():
    """By name: a scenario, and the method that runs on it, or None for the simulation alone."""
    found = {f"truth of {name}": (shortened(name, {}), None) for name, s in scenarios().items() if not s.real}
    small = {name: shortened(name, overrides, 1) for name, overrides in FOR_METHODS.items()}
    oracle = registry.load_method("oracle")
    for scheme in SCHEMES:
        overrides = {"filter.kind": scheme} | (
            {} if scheme in ("enkf", "letkf") else {"localisation": "none"}
        )
        found[f"filter {scheme}"] = small["l96-sparse"].with_overrides(overrides), oracle
    found["oracle on ar1-drift"] = shortened("ar1-drift", {}, 1), oracle
    for name in ("ar1-cross-correlated", "ar1-heavy-tails", "l96-bias", "l96-coloured", "l96-outliers"):
        found[f"ideal on {name}"] = shortened(name, {}), registry.load_method("ideal")
    for name, kind in registry.methods().items():
        if is_built_in(kind):
            found |= {f"{name} on {key}": (scenario, kind()) for key, scenario in small.items()}
    return found


def output(name):
    """A case's numbers, with the revisions and a hash of the settings that they are stored under."""
    scenario, method = cases()[name]
    if method is None:
        twin = scenario.simulate(SEED, 0)
        problem = twin.problem
        arrays = {"truth": twin.truth, "training": problem.observations, "test": twin.test_observations}
        arrays |= {"prior": problem.prior_mean, "Q": twin.Q.diagonal(), "R": twin.R.diagonal()}
        arrays |= {"Q0": problem.Q0.diagonal(), "R0": problem.R0.diagonal()}
        numbers = {key: _weighted_size(array) for key, array in arrays.items()}
    else:
        row = run_cell(scenario, method, SEED, 0).row
        numbers = {key: value for key, value in row.items() if key not in UNRECORDED}
    return {
        "revisions": [revision.REVISION, declared_revision(type(method)) or 0],
        "inputs": digest([scenario.fingerprint, method and plain(method.settings())], 8),
        "numbers": {key: value for key, value in plain(numbers, 8).items() if value is not None},
    }


def _weighted_size(array):
    """One number that each entry's value, sign and place all move."""
    values = np.nan_to_num(np.ravel(array))
    return float(np.linalg.norm(values + values.std() * np.sin(np.arange(values.size))))


def moved(old, new, name=None):
    """The numbers that differ by more than rounding."""

    def same(key, a, b):
        if isinstance(a, float) and isinstance(b, float):
            # A log error magnifies the rounding of the least eigenvalue.
            tolerance = 100 * TOLERANCE if key.endswith("_log_error") else TOLERANCE
            return math.isclose(a, b, rel_tol=ROUGH.get(name, tolerance), abs_tol=1e-7)
        return a == b

    pairs = {
        key: (old["numbers"].get(key), new["numbers"].get(key)) for key in old["numbers"] | new["numbers"]
    }
    return [f"{key} {a} -> {b}" for key, (a, b) in pairs.items() if not same(key, a, b)]


def objection(old, new, name=None):
    """Why `new` may not take the place of `old`, if it may not."""
    if any(after < before for before, after in zip(old["revisions"], new["revisions"])):
        return "a revision was lowered"
    changes = moved(old, new, name)
    if changes and (old["revisions"], old["inputs"]) == (new["revisions"], new["inputs"]):
        return (
            f"{', '.join(changes[:3])}. If that is meant, raise the method's `revision`, or REVISION "
            "in revision.py if the core changed, then run `make record`"
        )
    return None


def record(file=FILE):
    """Write the file, unless there are objections; return those."""
    recorded = json.loads(file.read_text()) if file.exists() else {}
    outputs, objections = {name: output(name) for name in sorted(cases())}, []
    for name in sorted(outputs.keys() & recorded.keys()):
        old, new = recorded[name], outputs[name]
        if cause := objection(old, new, name):
            objections.append(f"{name}: {cause}.")
        elif not moved(old, new, name):  # or changes below the tolerance could add up unseen
            new["numbers"] = old["numbers"]
    if not objections:
        lines = (f"{json.dumps(k)}:{json.dumps(v, separators=(',', ':'))}" for k, v in outputs.items())
        file.write_text("{\n" + ",\n".join(lines) + "\n}\n")
    return objections


if __name__ == "__main__":
    sys.exit("\n".join(f"Nothing recorded: {line}" for line in record()) or None)
