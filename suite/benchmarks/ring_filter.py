"""Lorenz-96 under a small localised ensemble filter, in NumPy alone, for `calibration` to tune.

Its model error is additive if the parameters have `q`. Otherwise each tendency is multiplied by 1 + a random
pattern with an `amplitude`, a `length` in grid points and a `time` scale in steps.
"""

from collections.abc import Iterator, Mapping

import numpy as np

SIZE, CYCLES, MEMBERS, DT = 40, 1000, 15, 0.05
X = np.arange(SIZE)
_BEFORE, _AFTER, _SECOND = X - 1, (X + 1) % SIZE, X - 2
_APART = np.minimum(np.subtract.outer(X, X) % SIZE, -np.subtract.outer(X, X) % SIZE)
_TAPER = np.exp(-0.5 * (_APART / 4) ** 2)
_START = 2 + 3 * np.random.default_rng(0).normal(size=(SIZE, 1))
Errors = Mapping[str, float]


def _step(x: np.ndarray) -> np.ndarray:
    def slope(x: np.ndarray) -> np.ndarray:
        return (x[_AFTER] - x[_SECOND]) * x[_BEFORE] - x + 8

    a = slope(x)
    b = slope(x + DT / 2 * a)
    c = slope(x + DT / 2 * b)
    return x + DT / 6 * (a + 2 * (b + c) + slope(x + DT * c))


def _forecasts(errors: Errors, x: np.ndarray, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Steps x in place, so that an analysis can change it in between."""
    if "q" in errors:
        while True:
            x[:] = _step(x) + np.sqrt(errors["q"]) * rng.normal(size=x.shape)
            yield x
    spectrum = np.exp(-0.5 * (2 * np.pi * np.fft.fftfreq(SIZE) * errors["length"]) ** 2)
    root = errors["amplitude"] * np.fft.ifft(np.sqrt(spectrum / spectrum.mean())).real[_APART]
    memory, pattern = np.exp(-1 / errors["time"]), root @ rng.normal(size=x.shape)
    while True:
        pattern = memory * pattern + np.sqrt(1 - memory**2) * root @ rng.normal(size=x.shape)
        x += (1 + np.clip(pattern, -1, 1)) * (_step(x) - x)
        yield x


def simulate(errors: Errors, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The true states, and the observations."""
    rng = np.random.default_rng(seed)
    states = np.array([x[:, 0].copy() for _, x in zip(range(CYCLES), _forecasts(errors, _START.copy(), rng))])
    return states, states + np.sqrt(errors["r"]) * rng.normal(size=states.shape)


def assimilate(errors: Errors, observations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The analyses, and the departures, of the deterministic filter of Sakov and Oke (2008)."""
    rng, analyses, omb = np.random.default_rng(0), [], []
    for y, x in zip(observations, _forecasts(errors, _START + rng.normal(size=(SIZE, MEMBERS)), rng)):
        mean = x.mean(axis=1)
        anomalies = 1.02 * (x - mean[:, None])
        P = _TAPER * (anomalies @ anomalies.T) / (MEMBERS - 1)
        omb.append(y - mean)
        changes = P @ np.linalg.solve(P + errors["r"] * np.eye(SIZE), np.column_stack([omb[-1], anomalies]))
        analyses.append(mean + changes[:, 0])
        x[:] = analyses[-1][:, None] + anomalies - changes[:, 1:] / 2
    return np.array(analyses), np.array(omb)
