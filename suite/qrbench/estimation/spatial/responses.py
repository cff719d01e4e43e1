"""One pass of the filter, with probes that show what its innovations would be for each source of error.

A probe is a possible error of the filter's mean. It goes through the model, and takes the gain that moved
the mean. So what a small, localised ensemble does wrong is in the probes too, and is not taken for a fault.
"""

from dataclasses import dataclass

import numpy as np

from qrbench.assimilation.estimate import Estimate, pair
from qrbench.assimilation.filters.analysis import analyse, measure
from qrbench.assimilation.filters.augmentation import shifted
from qrbench.assimilation.filters.filter import Filter
from qrbench.assimilation.filters.propagation import advance, perturb
from qrbench.assimilation.smoothers import with_proper_prior
from qrbench.errors import DivergedError, NotApplicableError
from qrbench.estimation.innovations import CLIP
from qrbench.estimation.probes.gain import subtract_gain
from qrbench.estimation.spatial.places import Places
from qrbench.estimation.spatial.products import Products
from qrbench.estimation.spatial.sources import COPIES, Sources
from qrbench.numerics.compiled import Indices, Matrix, Tensor, Vector
from qrbench.numerics.linalg.symmetric import whiten
from qrbench.systems.budget import require_steps
from qrbench.systems.operators.operator import Operator, apply
from qrbench.systems.problem import Problem

_SPIN_UP, FEWEST_ROWS = 6, 30  # observation times
# Later rows are left out once there are so many, or so many values: they would add little but cost.
_MOST_ROWS, _ENOUGH_ROWS, _ENOUGH_VALUES = 1500, 200, 40_000
# A probe whose standardised innovations have a larger mean square has run away, as so many rows may let one.
_RUNAWAY, _RUNAWAY_SHARE = 100.0, 0.05


@dataclass(frozen=True, eq=False)
class Responses:
    """Column 0 is the data, and the others are the `sources`. There is a row for each observation time.

    `values` are each row's standardised innovations (sensor, column), and `sensors` say whose they are.
    `sums` are their products (row, cell, column), and `counts` the numbers of pairs (row, cell).
    """

    sources: Sources
    products: Products
    values: list[Matrix]
    sensors: list[Indices]
    sums: Tensor
    counts: Matrix

    def means(self) -> Tensor:
        """Each row's part of the mean innovation of each field that has sensors: (row, field, column)."""
        fields = self.sources.fields["R"]
        counts = np.bincount(fields[np.concatenate(self.sensors)])
        weights = (fields == np.flatnonzero(counts)[:, None]) / counts[counts > 0, None]
        return np.array([weights[:, seen] @ values for seen, values in zip(self.sensors, self.values)])


def respond(problem: Problem, estimate: Estimate, places: Places | None, seed: int) -> Responses:
    """The filter has the estimate's Q, R and tuning, and the biases that those go with."""
    (Q, R), rng, needed = pair(estimate, problem), np.random.default_rng([seed, 1]), estimate.needed
    problem = with_proper_prior(problem.sequential, Q, R)
    problem = shifted(problem, needed) if needed else problem.standardised
    seen = np.isfinite(problem.observations)
    times = np.flatnonzero(seen.any(axis=1))[:_MOST_ROWS]
    if len(times) < FEWEST_ROWS:
        raise NotApplicableError(f"there are fewer than {FEWEST_ROWS} observed time steps")
    times = times[: max(_ENOUGH_ROWS, np.searchsorted(seen[times].sum(axis=1).cumsum(), _ENOUGH_VALUES))]
    problem = problem.replace(observations=problem.observations[: times[-1] + 1], keep_states=False)
    f = Filter(problem, rng, Q=Q, R=R)
    f.tune(estimate.inflation, estimate.relaxation)
    products = Products(places, seen[: problem.steps], rng)
    sources = Sources(f, places, products.spacing, products.reach, rng)
    require_steps(problem.pass_cost + (len(sources.each) + 1) * problem.steps)
    with np.errstate(all="ignore"):
        rows, values = _run(f, sources)
    rows, values = rows[_SPIN_UP:], values[_SPIN_UP:]
    sensors = [np.flatnonzero(seen[row]) for row in rows]
    fields = [sources.fields["R"][each] for each in sensors]
    run, sums = problem.fresh.cumsum(), []
    for k, (row, own) in enumerate(zip(rows, _tamed(values, fields))):
        if k and run[row] != run[rows[k - 1]]:
            products.restart()
        sums.append(products.add(row, sensors[k], own.astype(float)))
    totals, counts = map(np.array, zip(*sums))
    return Responses(sources, products, values, sensors, totals, counts)


def _run(f: Filter, sources: Sources) -> tuple[list[int], list[Matrix]]:
    """The observed rows, and their standardised innovations."""
    f.model.reserve(len(sources.each) + 1)
    rows, values, runaways = [], [], 0
    while advance(f):
        perturb(f)
        if f.fresh[f.time]:
            centre, errors = f.prior_mean, sources.start()
        else:
            centre, errors = _differences(f.model, centre, errors)
        errors += sources.model_errors()
        if not f.count:
            continue
        measure(f)
        analyse(f)
        if not f.fresh[f.time]:  # an ensemble's forecast is not that of its mean
            errors[:, :COPIES] += (centre - f.forecast_mean)[:, None]
        value, innovations = _differences(f.observe, f.forecast_mean, errors)
        innovations[:, :COPIES] += (value - f.observations[f.time] + f.innovation)[:, None]
        innovations += sources.sensor_errors()
        innovations[~f.seen] = 0.0
        variances = f.S.diagonal()[f.seen].clip(1e-300)
        squares = (innovations[f.seen] ** 2 / variances[:, None]).mean(axis=0)
        if (strayed := ~(squares < _RUNAWAY)).any():
            innovations[:, strayed] = errors[:, strayed] = 0.0
            runaways += 1
        whitened = innovations.copy()
        whiten(f.S, whitened)
        subtract_gain(f, innovations, whitened, errors)
        centre = f.mean.copy()
        rows.append(f.time)
        values.append(
            (np.c_[f.innovation, innovations][f.seen] / np.sqrt(variances)[:, None]).astype(np.float32)
        )
    if runaways > _RUNAWAY_SHARE * len(rows):
        raise DivergedError("the filter does not hold its errors in check")
    return rows, values


def _differences(operator: Operator, state: Vector, errors: Matrix) -> tuple[Vector, Matrix]:
    """The operator at the state, and its change along each error."""
    values = np.empty((operator.outputs, errors.shape[1] + 1))
    apply(operator, np.ascontiguousarray(np.c_[state, state[:, None] + errors]), values)
    return values[:, 0].copy(), values[:, 1:] - values[:, :1]


def _tamed(values: list[Matrix], fields: list[np.ndarray]) -> list[Matrix]:
    """Less each field's mean, and clipped: neither a bias nor an outlier must pass for a correlation."""
    whole, field = np.concatenate(values), np.concatenate(fields)
    for each in np.unique(field):
        own = whole[field == each]
        # The data's limit comes from their quartiles, since outliers would raise their mean square.
        lower, middle, upper = np.quantile(own[:, 0], [0.25, 0.5, 0.75])
        if upper > lower:
            own[:, 0] = (own[:, 0] - middle).clip(*CLIP * (upper - lower) / 1.349 * np.array([-1, 1]))
        whole[field == each] = own - own.mean(axis=0, dtype=float)
    return np.split(whole, np.cumsum([len(each) for each in values])[:-1])
