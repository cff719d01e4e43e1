from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from qrbench import Coded, DivergedError, Estimate, Method, NotApplicableError, Problem, Symmetric
from qrbench.toolkit import (
    Departures,
    Filter,
    ScaleGroups,
    Structure,
    analyse,
    forecast,
    history_row,
    match_twins,
)

_MOST_EACH, _FEWEST_CYCLES = 4, 50


class TwinCalibration(Method):
    """Q and R for which a twin experiment's innovations have the lagged products of the real ones.

    This is `qrbench calibrate`, with the reference filter in the place of a user's system. It sees only what
    a centre's files would hold, so its rank shows what that costs beside methods that look inside the filter.
    Each run is a pass of the filter, and it takes about 10 to 40 of them.

    It fits up to four variances and lengths of each matrix. Where the structure has more parameters, or free
    covariances, it scales blocks of the starting value, or all of it, and the correlations stay as guessed.
    """

    name = "twin-calibration"
    revision = 1
    family = "ours"
    source = "This project, by the principle of indirect inference"
    source_checked = "Derived here; tested against the maximum of the exact likelihood."
    needs = "only runs of the filter, on real and simulated observations"
    cost = "about 10 to 40 passes of the filter"
    assumes = ("constant", "additive", "one run")
    fits_fields = True

    max_runs: int | None = None

    def skip_reason(self, problem: Problem) -> str | None:
        if problem.cycles < _FEWEST_CYCLES:
            return f"it needs {_FEWEST_CYCLES} time steps with observations"
        if not all(getattr(problem, f"{name}0").values.any() for name in problem.unknown):
            return "it needs starting values that are not zero"
        return None

    def estimate(self, problem: Problem, rng: np.random.Generator) -> Estimate:
        Q, R = _unknown("Q", problem.Q_structure, problem.Q0), _unknown("R", problem.R_structure, problem.R0)
        guesses, filter_seed = Q.guesses | R.guesses, int(rng.integers(2**31))

        def run(requests: Sequence[Any]) -> Iterator[Departures | Coded]:
            for values, truth, seed, _ in requests:
                try:
                    y = _simulated(problem, Q(truth), R(truth), seed) if truth else problem.observations
                    system = problem.replace(observations=y, Q0=Q(values), R0=R(values))
                    yield _departures(Filter(system, filter_seed), problem)
                except DivergedError as error:
                    yield Coded("run-blew-up", str(error))

        # A twin also steps its truth.
        affordable = problem.passes_left * problem.pass_cost / (problem.pass_cost + problem.steps)
        limit = min(self.max_runs or max(40, 8 * (len(guesses) + 1)), affordable)
        if affordable < len(guesses) + 2:
            raise NotApplicableError(f"the budget does not pay for one round of {len(guesses) + 2} runs")
        match = match_twins(run, guesses, int(rng.integers(2**31)), int(limit))
        rounds = [(0, match.before.filter), *((each["runs"], each["parameters"]) for each in match.rounds)]
        return Estimate(
            Q(match.parameters),
            R(match.parameters),
            history=np.array([history_row(runs, Q(values), R(values)) for runs, values in rounds]),
            passes=match.runs,
            converged=match.converged,
            warnings=[*match.warnings],
            structure_stderr={name: match.stderr[name] for name in (*Q.own, *R.own)} or None,
        )


class _Unknown(NamedTuple):
    """A covariance as a function of named values."""

    guesses: dict[str, tuple[float, str]]
    build: Callable[[np.ndarray], Symmetric]
    own: Sequence[str] = ()  # the names, if they are the structure's own parameters

    def __call__(self, values: Mapping[str, float]) -> Symmetric:
        return self.build(np.array([values[name] for name in self.guesses]))


def _unknown(letter: str, structure: Structure, guess: Symmetric) -> _Unknown:
    if not structure.count:
        return _Unknown({}, lambda _: guess)
    start, names = structure.parameters(guess), [letter + name for name in structure.names]
    lengths = np.isin(range(structure.count), structure.lengths)
    if structure.operator:
        chosen = np.isin(getattr(structure, "kinds", ["variance"]), ["variance", "length"])
    else:
        chosen = lengths | np.any(structure.basis(start)[structure.envelope.diagonal].toarray(), axis=0)
    if (structure.operator or (chosen.all() and structure.count <= _MOST_EACH)) and (start[chosen] > 0).all():
        chosen &= ~lengths | (chosen.sum() <= _MOST_EACH)
        free = np.flatnonzero(chosen)

        def build(values: np.ndarray) -> Symmetric:
            parameters = start.copy()
            parameters[free] = values
            limits = getattr(structure, "lower", None), getattr(structure, "upper", np.inf)
            return structure.matrix(np.clip(parameters, *limits))

        guesses = {names[k]: (start[k], "length" if lengths[k] else "variance") for k in free}
        return _Unknown(guesses, build, list(guesses))
    groups = ScaleGroups(structure, guess)
    free = np.flatnonzero(groups.free)
    which = np.cumsum(groups.free) - 1 if len(free) <= _MOST_EACH else np.zeros(len(groups.free), int)
    guesses = {f"the factor {k + 1} on {letter}": (1.0, "variance") for k in range(which.max() + 1)}
    return _Unknown(guesses, lambda factors: groups.scaled(factors[which]))


def _simulated(problem: Problem, Q: Symmetric, R: Symmetric, seed: int) -> np.ndarray:
    """Observations with the real ones' gaps."""
    assert problem.prior_cov is not None
    rng = np.random.default_rng(seed)
    start = problem.prior_mean + problem.prior_cov.sample(rng, 1)[:, 0]
    states = np.vstack([start, problem.model.trajectory(start, Q.sample(rng, problem.steps - 1).T)])
    if not np.abs(states).max() < 1e100:
        raise DivergedError("the twin's truth is not finite")
    values = (problem.observe(states.T) + R.sample(rng, problem.steps)).T
    if not np.isfinite(values).all():
        raise DivergedError("the twin's observations are not finite")
    return np.where(np.isnan(problem.observations), np.nan, values)


def _departures(f: Filter, problem: Problem) -> Departures:
    omb = np.zeros(problem.observations.shape)
    while forecast(f):
        omb[f.time] = f.innovation
        analyse(f)
    if not np.isfinite(omb).all():
        raise DivergedError("the filter's state is no longer finite")
    row, sensor = np.nonzero(~np.isnan(problem.observations))
    variances = problem.R0.diagonal()
    omb = (omb / np.sqrt(np.where(variances > 0, variances, 1)))[row, sensor]
    if problem.p <= 2 * _MOST_EACH:
        return Departures(row, sensor + 1, np.zeros((len(row), 1)), omb, space="labels")
    labels = ScaleGroups(problem.R_structure, problem.R0).label
    types = 1 + labels[sensor] * (labels.max() < _MOST_EACH)
    places, grid = np.arange(problem.p), getattr(problem.Q_structure, "grid", None)
    if grid and len(grid.fields) > 1 and grid.size == problem.n and (H := problem.observe.matrix) is not None:
        # A centre's files name the field that each sensor sees. Pooled, the fields could not be told apart.
        fields, places = np.divmod(abs(H).argmax(axis=1), grid.points)
        types = 1 + fields[sensor]
    if (where := problem.localisation) is None:
        return Departures(row, types, places[sensor, None], omb)
    return Departures(row, types, where.sensors[row % len(where.sensors), sensor], omb, where.periods)
