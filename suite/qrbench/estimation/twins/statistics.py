"""A run's departures as mean products, by pair of types, lag and signed distance, in blocks of time."""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy  # its subpackages load on first use

from qrbench import checks
from qrbench.errors import InputError

LAGS = (0, 1, 2, 3, 5, 8)
_SPIN_UP, _BLOCKS, _LEAST_BLOCKS, _LEAST_A_BLOCK = 40, 24, 8, 5
_MOST_CROSSED = 4  # with more types than this, each is paired only with itself
_NEIGHBOURS, _THINNING, _MOST_ANCHORS, _MOST_REMEMBERED = 24, 4, 2000, 10_000_000


@dataclass(frozen=True)
class Departures:
    """Observation minus background, one entry an observation.

    Parameters
    ----------
    time : (n,) array
        The cycle that each belongs to. Only the order of the values matters.
    type : (n,) array
        Labels. Observations of one type have the same units.
    place : (n, d) array
        Positions. Distances take their sign from the first coordinate.
    omb : (n,) array
        The departures, all finite.
    period : float or (d,) array
        The length of each coordinate that is periodic, and 0 for the others.
    layer : (n,) array, optional
        Numbers. Only observations of the same layer are paired.
    space : str
        "flat"; "sphere" for points in three dimensions, where east is positive; or "labels" if the places
        only tell stations apart.
    """

    time: np.ndarray
    type: np.ndarray
    place: np.ndarray
    omb: np.ndarray
    period: float | np.ndarray = 0.0
    layer: np.ndarray | None = None
    space: str = "flat"

    def __post_init__(self) -> None:
        checks.choice(self.space, "space", ("flat", "sphere", "labels"))
        for name in ("time", "place", "omb", "period"):
            object.__setattr__(self, name, checks.reals(getattr(self, name), name, finite=True))
        columns = (self.time, self.type, self.omb, self.omb if self.layer is None else self.layer)
        if self.place.ndim != 2 or any(np.shape(each) != (len(self.place),) for each in columns):
            raise InputError("Departures need a time, a type, a row of place and an omb for each value.")


class _Network(NamedTuple):
    """The observations of one cycle, without their values."""

    types: np.ndarray
    points: np.ndarray  # the last coordinate keeps apart what is never paired


class Statistics:
    """What is measured of every run. The types, bins and blocks come from the first real one.

    Statistic k is the mean of omb(first[k], t, x) × omb(second[k], t + lag[k], x + d), over the d in a bin
    about distance[k].
    """

    def __init__(self, real: Departures, spin_up: int | None = None) -> None:
        self.cycles = len(times := np.unique(real.time))
        self.spin_up = min(_SPIN_UP, self.cycles // 5) if spin_up is None else spin_up
        self.blocks = min(_BLOCKS, (self.cycles - self.spin_up) // _LEAST_A_BLOCK)
        if self.blocks < _LEAST_BLOCKS:
            raise InputError(
                f"A run needs {_LEAST_BLOCKS * _LEAST_A_BLOCK} cycles after its spin-up of {self.spin_up}; "
                f"the real one has {self.cycles} in all.",
                code="few-cycles",
            )
        self.types = np.unique(np.asarray(real.type)[real.time >= times[self.spin_up]])
        self._crossed = len(self.types) <= _MOST_CROSSED
        self.space, self._period = real.space, np.broadcast_to(real.period, real.place.shape[1])
        self._edges = self._bin_edges(real, times)
        self._shape = (len(self.types), len(self.types) if self._crossed else 1, 2 * len(self._edges) - 1)
        self._remembered: dict[tuple[int, int, bool], np.ndarray] = {}
        self._pairs_remembered = 0
        self._kept = np.flatnonzero(self._sums(real)[0].sum(axis=0) >= 2 * self.blocks)
        if not len(self._kept):
            raise InputError("No type has enough observations to calibrate with.", code="few-rows")
        lag, self.first, second, bins = np.unravel_index(self._kept, (len(LAGS), *self._shape))
        self.lag, self.second = np.array(LAGS)[lag], second if self._crossed else self.first
        bins = bins - (len(self._edges) - 1)
        self.distance = np.sign(bins) * np.append(0, (self._edges[1:] + self._edges[:-1]) / 2)[np.abs(bins)]
        self.variance = (self.lag == 0) & (bins == 0) & (self.first == self.second)

    def __call__(self, run: Departures) -> np.ndarray:
        """(block, statistic), whose mean over the blocks is that over all pairs. NaN where there are none."""
        counts, sums = (each[:, self._kept] for each in self._sums(run))
        with np.errstate(all="ignore"):
            mean = sums.sum(axis=0) / counts.sum(axis=0)
            return mean + (sums - mean * counts) / counts.mean(axis=0)

    def unlike(self, run: Departures) -> str | None:
        """Why a run cannot be compared with the first real one, if it cannot."""
        cycles = len(np.unique(run.time))
        if cycles < max(self.cycles / 2, self.spin_up + 2 * self.blocks):
            return f"it has {cycles} cycles, and the first real run {self.cycles}"
        if (run.space, run.place.shape[1]) != (self.space, len(self._period)):
            return "its positions are not of the kind that the first real run has"
        present = np.isin(self.types, run.type)
        absent = [self.types[k] for k in self.first[self.variance] if not present[k]]
        return f"it has no observation of the type {absent[0]}" if absent else None

    def sizes(self, means: np.ndarray) -> np.ndarray:
        """For each statistic, what turns it into a correlation."""
        variances = np.full(len(self.types), np.nan)
        variances[self.first[self.variance]] = means[self.variance]
        return np.sqrt(variances[self.first] * variances[self.second])

    def describe(self, k: int) -> str:
        first, second = self.types[self.first[k]], self.types[self.second[k]]
        if self.variance[k]:
            return f"the mean square of {first}"
        types = first if first == second else f"{first} and {second}"
        return f"the mean product of {types} at lag {self.lag[k]} and distance {self.distance[k]:.3g}"

    def _bin_edges(self, real: Departures, times: np.ndarray) -> np.ndarray:
        """A bin for each of the three nearest neighbours, then wider ones to a quarter of the domain."""
        gaps = []
        for time in times[:: 1 + len(times) // 20] if self.space != "labels" else []:
            places = np.unique(self._wrapped(real.place[real.time == time]), axis=0)
            gaps += [scipy.spatial.KDTree(places, boxsize=self._period).query(places, [2])[0][:, 0]]
        apart = np.concatenate([[], *gaps])
        extent = np.maximum(np.ptp(real.place, axis=0), self._period).max()
        if self.space == "labels" or not extent:
            return np.array([0.25])
        spacing = np.median(apart[apart < np.inf]) if (apart < np.inf).any() else extent / 20
        reach = max(extent / 4 / spacing + 0.25, 3.5)
        wider = np.geomspace(3.5, reach, 1 + min(5, int(np.ceil(np.log(reach / 3.5) / np.log(1.8)))))
        return spacing * np.array([1e-6, 0.5, 1.5, 2.5, *wider])

    def _wrapped(self, place: np.ndarray) -> np.ndarray:
        period = np.where(self._period > 0, self._period, 1)
        return np.where(self._period > 0, place % period % period, place)  # once can round up to the period

    def _sums(self, run: Departures) -> np.ndarray:
        """The counts of pairs and the sums of their products, by block and statistic."""
        cycle = np.unique(run.time, return_inverse=True)[1] - self.spin_up
        rows = np.flatnonzero((cycle >= 0) & np.isin(run.type, self.types))
        types, place = np.searchsorted(self.types, np.asarray(run.type)[rows]), self._wrapped(run.place[rows])
        apart: np.ndarray = np.zeros(len(rows))
        if run.layer is not None:
            apart = np.unique(np.asarray(run.layer)[rows], return_inverse=True)[1]
        if not self._crossed:
            apart = apart * len(self.types) + types
        points = np.column_stack([place, 3 * self._edges[-1] * apart])
        order = np.lexsort((types, *points.T, cycle[rows]))
        types, points, omb = types[order], points[order], run.omb[rows[order]]
        starts = np.searchsorted(cycle[rows[order]], np.arange(cycle.max() + 2))
        networks = [_Network(types[a:b], points[a:b]) for a, b in pairwise(starts)]
        keys = [hash((each.types.tobytes(), each.points.tobytes())) for each in networks]
        size = int(np.prod(self._shape))
        totals = np.zeros((2, self.blocks, len(LAGS), size))
        for index, lag in enumerate(LAGS):
            t = 0
            # Cycles of one block that have the same networks go together.
            alike = [(k * self.blocks // len(keys), keys[k], keys[k + lag]) for k in range(len(keys) - lag)]
            while t < len(alike):
                stop = next((k for k in range(t, len(alike)) if alike[k] != alike[t]), len(alike))
                block, *pair = alike[t]
                i, j, cell = self._known_pairs((pair[0], pair[1], lag == 0), networks[t], networks[t + lag])
                a, b = (omb[starts[t + k] : starts[stop + k]].reshape(stop - t, -1) for k in (0, lag))
                with np.errstate(all="ignore"):
                    products = np.einsum("pt,pt->p", a.T[i], b.T[j])
                totals[0, block, index] += (stop - t) * np.bincount(cell, minlength=size)
                totals[1, block, index] += np.bincount(cell, products, size)
                t = stop
        return totals.reshape(2, self.blocks, -1)

    def _known_pairs(self, key: tuple[int, int, bool], early: _Network, late: _Network) -> np.ndarray:
        """Twins mostly have the real run's networks, so their pairs are found once."""
        if (pairs := self._remembered.get(key)) is None:
            pairs = self._pairs(early, late, key[2])
            if self._pairs_remembered < _MOST_REMEMBERED:
                self._remembered[key] = pairs
                self._pairs_remembered += pairs.shape[1]
        return pairs

    def _pairs(self, early: _Network, late: _Network, same_cycle: bool) -> np.ndarray:
        """Three rows: each pair's observation in `early`, that in `late`, and its statistic."""
        i, j = self._neighbours(early.points, late.points)
        if same_cycle:
            i, j = (np.append(each[i != j], np.arange(len(early.types))) for each in (i, j))
        here, there = early.points[i, :-1], late.points[j, :-1]
        period = np.where(self._period > 0, self._period, np.inf)
        step = there - here
        step -= self._period * np.round(step / period)
        east = here[:, 0] * there[:, 1] - here[:, 1] * there[:, 0] if self.space == "sphere" else step[:, 0]
        bins = np.searchsorted(self._edges, np.linalg.norm(step, axis=1))
        first, second = early.types[i], late.types[j]
        if same_cycle:  # two reports from one place are no variance
            bins[(bins == 0) & (first == second) & (i != j)] = 1
        kept = bins < len(self._edges)
        bins = np.where(east < 0, -bins, bins)
        if same_cycle:  # each pair came in both orders
            kept &= (first < second) | ((first == second) & (bins >= 0))
        where = (first[kept], second[kept] * self._crossed, bins[kept] + len(self._edges) - 1)
        return np.array([i[kept], j[kept], np.ravel_multi_index(where, self._shape)], np.int32)

    def _neighbours(self, early: np.ndarray, late: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The nearest points, and the nearest of ever thinner samples: all scales, at a linear cost."""
        rng, found = np.random.default_rng(0), [np.empty(0, int)]
        anchors, sample = rng.permutation(len(early))[:_MOST_ANCHORS], rng.permutation(len(late))
        count = _NEIGHBOURS * self._shape[1]
        while len(sample) and len(anchors):
            tree = scipy.spatial.KDTree(late[sample], boxsize=np.append(self._period, 0))
            near = tree.query(early[anchors], count, distance_upper_bound=self._edges[-1])[1]
            row, rank = np.nonzero(near < len(sample))
            found.append(anchors[row] * len(late) + sample[near[row, rank]])
            sample = sample[: len(sample) // _THINNING if (rank == count - 1).any() else 0]
        return np.divmod(np.unique(np.concatenate(found)), max(len(late), 1))
