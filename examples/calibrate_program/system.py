"""A tracer that drifts round a ring, and an optimal interpolation of two kinds of sensor. NumPy alone.

`qrbench calibrate experiment.toml` runs this as `python system.py FOLDER`.
"""

import csv
import json
import sys
from pathlib import Path

import numpy as np

CELLS, CYCLES = 160, 1000
X = np.arange(0, CELLS, 4)
TYPES = np.resize(["buoy", "ship"], len(X))
# These stand for nature. Your own program would read its real observations from files.
NATURE, NATURE_SEED = {"q": 0.2, "length": 5.0, "r_buoy": 0.3, "r_ship": 1.0}, 1


def step(state):
    return 0.95 * np.roll(state, 1)


def spectrum(errors):
    """That of the model error's covariance, which is Gaussian in distance."""
    shape = np.exp(-0.5 * (2 * np.pi * np.fft.fftfreq(CELLS) * errors["length"]) ** 2)
    return errors["q"] * shape / shape.mean()


def sensor_variances(errors):
    return np.where(TYPES == "buoy", errors["r_buoy"], errors["r_ship"])


def simulate(errors, seed):
    """The true states, and the observations."""
    rng = np.random.default_rng(seed)
    states = np.fft.ifft(np.fft.fft(rng.normal(size=(CYCLES, CELLS))) * np.sqrt(spectrum(errors))).real
    for t in range(1, CYCLES):
        states[t] += step(states[t - 1])
    return states, states[:, X] + rng.normal(size=(CYCLES, len(X))) * np.sqrt(sensor_variances(errors))


def assimilate(errors, observations):
    """The analyses, and the departures. The background covariance is taken to be 2 Q."""
    BH = 2 * np.fft.ifft(spectrum(errors)).real[np.subtract.outer(range(CELLS), X)]
    gain = BH @ np.linalg.inv(BH[X] + np.diag(sensor_variances(errors)))
    state, analyses, omb = np.zeros(CELLS), [], []
    for y in observations:
        state = step(state)
        omb.append(y - state[X])
        state = state + gain @ omb[-1]
        analyses.append(state)
    return np.array(analyses), np.array(omb)


def run(filter, truth, seed):
    """What qrbench asks for: the real observations if `truth` is None, else a twin's."""
    _, observations = simulate(truth, seed) if truth else simulate(NATURE, NATURE_SEED)
    _, omb = assimilate(filter, observations)
    time = np.repeat(range(CYCLES), len(X))
    return {"time": time, "type": np.tile(TYPES, CYCLES), "x": np.tile(X, CYCLES), "omb": omb.ravel()}


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    columns = run(**json.loads((folder / "request.json").read_text()))
    with (folder / "departures.csv").open("w", newline="") as file:
        csv.writer(file).writerows([columns, *zip(*(column.tolist() for column in columns.values()))])
