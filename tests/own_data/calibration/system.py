"""Ten damped random walks under a filter with a fixed gain. Run as a program, it notes each run in calls.txt.

A file `trouble.json` beside that may say what goes wrong: {"hang" or "crash": the number of the call}.
"""

import json
import os
import random
import sys
import time
from pathlib import Path

NATURE = {"q": 0.5, "r": 1.0}
GUESSES = {"q": {"guess": 0.1, "kind": "variance"}, "r": {"guess": 5.0, "kind": "variance"}}


def run(filter, truth, seed, nature=NATURE, nature_seed=1, cycles=200, sites=10):
    errors, rng = truth or nature, random.Random(seed if truth else nature_seed)
    gain, rows = 2 * filter["q"] / (2 * filter["q"] + filter["r"]), []
    for x in range(sites):
        error = 0.0
        for t in range(cycles):
            error = 0.9 * error + rng.gauss(0, (errors["q"] + errors.get("more q", 0)) ** 0.5)
            omb = error + rng.gauss(errors.get("bias", 0), errors["r"] ** 0.5)
            error -= gain * omb
            rows.append((t, "=<b>", x, omb))
    return dict(zip(("time", "type", "x", "omb"), map(list, zip(*rows))))


if __name__ == "__main__":
    folder, calls, trouble = Path(sys.argv[1]), Path("calls.txt"), Path("trouble.json")
    with calls.open("a") as file:
        file.write(f"{os.getpid()} {folder.name}\n")
    trouble = json.loads(trouble.read_text()) if trouble.exists() else {}
    columns = run(**json.loads((folder / "request.json").read_text()))
    with (folder / "departures.csv").open("a") as file:
        lines = [",".join(map(str, row)) + "\n" for row in (columns, *zip(*columns.values()))]
        file.writelines(lines[:500])
        file.flush()
        if trouble.get("crash") == len(calls.read_text().splitlines()):
            sys.exit("out of memory")
        if trouble.get("hang") == len(calls.read_text().splitlines()):
            time.sleep(600)
        file.writelines(lines[500:])
