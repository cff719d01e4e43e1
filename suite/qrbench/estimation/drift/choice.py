"""The settings under which the rows of one pass are best predicted."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qrbench.estimation.drift.belief import AA, BB, A, B, replay
from qrbench.estimation.drift.evidence import Evidence
from qrbench.estimation.drift.settings import RATES, Drift
from qrbench.numerics.compiled import Vector

_LADDERS = {
    "wander": (0.002, 0.004, 0.008, 0.015, 0.03, 0.06, 0.12, 0.25),
    "jumps": (0.0002, 0.0008, 0.003, 0.012),
    "coupling": (-0.97, -0.8, 0.8, 0.97, 1.0),
    "spread": (0.4, 0.75, 1.5, 3.0, 6.0),
}
_OPTIONAL = (*RATES, "coupling")
KINDS = {"wander": 0.03, "jumps": 0.003}  # each with the rate at which the search starts
# In log-likelihood: the price of each optional setting, and the least gain for which the search goes on.
_PRICE, _DRAW = 1.0, 0.2
# A longer series is searched on so many even stretches of it, with this many rows in all.
_STRETCHES, _MOST_ROWS = 20, 10_000
# Settings that follow most things fairly well.
PILOT = Drift(0.03, 0.03, 0.001, 0.001, spread=2.0)


class Form(NamedTuple):
    """One account of the data, at its best."""

    names: tuple[str, ...]
    kind: str
    drift: Drift
    score: float


def doubt(unknown: tuple[str, ...]) -> tuple[float, float]:
    """The variances of log Q and log R where they are held: a constant filter's best may be far off."""
    return 2.0 * ("Q" in unknown), 2.0 * ("R" in unknown)


class Choice:
    """From the evidence of one pass. The scores of two choices compare."""

    def __init__(self, evidence: Evidence, unknown: tuple[str, ...]) -> None:
        self.unknown, self.scores, self.doubt = unknown, dict[Drift, float](), doubt(unknown)
        self.middle = evidence.used.mean(axis=0)
        self.evidence = evidence.of(_sample(len(evidence.counts)), self.middle)

    def score(self, drift: Drift) -> float:
        if drift not in self.scores:
            loglik = replay(self.evidence, drift, self.doubt).loglik.sum()
            self.scores[drift] = loglik - _PRICE * sum(getattr(drift, name) != 0 for name in _OPTIONAL)
        return self.scores[drift]

    def form(self, names: tuple[str, ...], kind: str) -> Drift:
        """The best settings in which these of "Q" and "R" move, at one rate and in one of the `KINDS`."""
        ladder = [Drift(**{f"{name}_{kind}": rate for name in names}) for rate in _LADDERS[kind]]
        rung = _LADDERS[kind].index(KINDS[kind])
        if len(names) == 2:
            coupling = max((0.0, -0.8, 0.97), key=lambda c: self.score(replace(ladder[rung], coupling=c)))
            ladder = [replace(each, coupling=coupling) for each in ladder]
        for step in (1, -1):
            while 0 <= rung + step < len(ladder) and self.score(ladder[rung + step]) > self.score(
                ladder[rung]
            ):
                rung += step
        return ladder[rung]

    def _neighbours(self, drift: Drift) -> Iterator[Drift]:
        """One setting a rung away, or switched on or off."""
        names = [name for name in RATES if name[0] in self.unknown] + ["coupling"] * (len(drift.moving) == 2)
        for name in (*names, "spread"):
            ladder, now = _LADDERS[name.split("_")[-1]], getattr(drift, name)
            if now:
                rung = ladder.index(now)
                values = [*ladder[max(rung - 1, 0) : rung + 2], *[0.0] * (name in _OPTIONAL)]
            else:
                values = [-0.8, 0.8] if name == "coupling" else [ladder[len(ladder) // 2 - 1]]
            for other in (replace(drift, **{name: value}) for value in values):
                if other.moving:
                    yield other if len(other.moving) == 2 else replace(other, coupling=0.0)

    def settled(self, drift: Drift) -> tuple[Drift, Vector]:
        """The best settings uphill of these, and the log factors on Q and R about which they move."""
        while self.score(better := max(self._neighbours(drift), key=self.score)) > self.score(drift) + _DRAW:
            drift = better
        path = replay(self.evidence, drift, self.doubt).path
        centre, renewal = path[-1, [A, B]], 0.0
        for which, (name, mean, variance) in enumerate((("Q", A, AA), ("R", B, BB))):
            if name in drift.moving:
                centre[which] = path[:, mean].mean()
                # The share of what is known that each row replaces.
                wandered = getattr(drift, f"{name}_wander") ** 2 / np.median(path[:, variance])
                renewal = max(renewal, wandered + getattr(drift, f"{name}_jumps"))
        return replace(drift, memory=float(f"{1 / renewal:.2g}")), self.middle + centre


def _sample(rows: int) -> np.ndarray:
    if rows <= _MOST_ROWS:
        return np.arange(rows)
    length = _MOST_ROWS // _STRETCHES
    return (np.linspace(0, rows - length, _STRETCHES).astype(int)[:, None] + np.arange(length)).ravel()
