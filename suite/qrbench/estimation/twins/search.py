"""Which runs to ask for, and when to stop.

A round has a real run, a twin, and for each parameter one more twin on the same seed, with that parameter
nudged. The filter follows the estimate until that comes close. Then it stays, so that the real run and the
twins made so far still count, and twins on new seeds average their own noise away.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from qrbench import checks
from qrbench.errors import Coded, DivergedError, InputError, counted
from qrbench.estimation.twins.statistics import Departures, Statistics
from qrbench.estimation.twins.stepping import (
    CLOSE,
    MISFIT,
    POWERS,
    VAGUE,
    Nudged,
    Stage,
    Step,
    Stepper,
    Twin,
    rounded,
)

_NEGLIGIBLE = 0.05  # a step of a variance or a length
_NEW_SEEDS, _MOST_RETREATS = 3, 2
_LOST, _EXPLODED = 3.0, 1e3  # rises of the mean square: from one real run to the next, and within a run
_LEAST_MISFIT = 0.01  # as a correlation


class Request(NamedTuple):
    """One run: assimilate with `filter`'s values the real observations, or those made with `truth`'s."""

    filter: dict[str, float]
    truth: dict[str, float] | None
    seed: int
    round: int


# Gives each run's departures in turn, or why there are none.
Runner = Callable[[Sequence[Request]], Iterable[Departures | Coded]]


class Comparison(NamedTuple):
    """The statistics of a real run and of its twins, each (block, statistic)."""

    filter: dict[str, float]
    real: np.ndarray
    twin: np.ndarray


@dataclass
class Match:
    """What `match_twins` found. `stderr` is in each parameter's units; `failures` pairs runs with reasons."""

    parameters: dict[str, float]
    stderr: dict[str, float]
    runs: int
    converged: bool
    warnings: list[Coded]
    failures: list[tuple[Request, Coded]]
    rounds: list[dict[str, Any]]
    statistics: Statistics
    before: Comparison
    after: Comparison


class NoStartError(DivergedError):
    """The system ran neither with the guesses nor with any values tried near them."""

    def __init__(self, failures: list[tuple[Request, Coded]]) -> None:
        super().__init__(
            f"No values were found with which the filter runs: {failures[0][1]}.", code="no-start"
        )
        self.failures = failures


def expected_runs(parameters: Mapping[str, tuple[float, str]]) -> int:
    """Three rounds that move the filter, or four if there are lengths, and one that holds it."""
    lengths = sum(kind == "length" for _, kind in parameters.values())
    return (3 + (lengths > 0)) * (len(parameters) + 2) + lengths + len(parameters) + _NEW_SEEDS


def run_limit(parameters: int, asked: int | None) -> int:
    return max(40, 8 * (parameters + 1)) if asked is None else checks.whole(asked, "max_runs", parameters + 2)


def match_twins(
    run: Runner,
    parameters: Mapping[str, tuple[float, str]],
    seed: int = 0,
    max_runs: int | None = None,
    spin_up: int | None = None,
    log: Callable[[str], None] | None = None,
) -> Match:
    """Find the error parameters for which a twin's departures look like the real ones.

    Parameters
    ----------
    run : callable
        Takes a list of requests, each with `filter`, `truth` (None for the real observations) and `seed`.
        Gives for each its `Departures`, or a `Coded` reason why it failed.
    parameters : mapping
        By name, a positive guess and a kind: "variance", "sd" or "length".
    seed : int
        From which the runs' seeds are drawn. The same answers to the runs give the same requests.
    max_runs : int, optional
        By default 40, or 8 × (parameters + 1) if that is more.
    spin_up : int, optional
        The cycles to leave out: by default 40, or a fifth of a shorter run.
    log : callable, optional
        Hears of each round.

    Returns
    -------
    Match
        With `parameters`, `stderr`, `runs`, `converged`, `warnings`, `failures` and `rounds`.
    """
    if not callable(run) or not isinstance(parameters, Mapping) or not parameters:
        raise InputError("match_twins needs a function that makes the runs, and at least one parameter.")
    for name, (guess, kind) in parameters.items():
        checks.number(guess, f"The guess of {name}", positive=True)
        checks.choice(kind, "kind", POWERS)
    limit = run_limit(len(parameters), max_runs)
    spin_up = None if spin_up is None else checks.whole(spin_up, "spin_up")
    return _TwinSearch(run, parameters, checks.whole(seed, "seed"), limit, spin_up, log).find()


class _TwinSearch:
    def __init__(
        self,
        run: Runner,
        parameters: Mapping[str, tuple[float, str]],
        seed: int,
        limit: int,
        spin_up: int | None,
        log: Callable[[str], None] | None,
    ) -> None:
        self.run, self.limit, self.spin_up, self.log = run, limit, spin_up, log or (lambda _: None)
        self.names = list(parameters)
        self.guess = np.array([guess for guess, _ in parameters.values()], float)
        self.stepper = Stepper([kind for _, kind in parameters.values()])
        rng = np.random.default_rng(seed)
        # Large, so that none is the seed with which a user made the "real" observations of a trial.
        self.seeds = (int(rng.integers(10**6, 2**31 - 10**6)) for _ in count())
        self.real_seed = next(self.seeds)
        self.runs = self.round = self.retreats = 0
        self.failures: list[tuple[Request, Coded]] = []
        self.stages: list[Stage] = []
        self.rounds: list[dict[str, Any]] = []
        self.statistics: Statistics | None = None

    def find(self) -> Match:
        first, near = self._start(), self.stepper.near
        while True:
            stage, step = self.stages[-1], self.stepper.step(self.stages)
            self._record(stage, step)
            centre, held = stage.twins[-1].truth, len(stage.twins) > 1
            if converged := held and not (step.cut or step.unsure) and near(step, centre, _NEGLIGIBLE):
                break
            if not near(step, stage.filter, CLOSE * (1 + held)) and self._move_filter(stage, step):
                continue
            if not self._add_twins(stage, step):
                converged = not step.cut and near(step, centre, CLOSE)
                break
        assert self.statistics
        return Match(
            self._named(step.values),
            self._named(step.values * step.stderr),
            self.runs,
            converged,
            list(self._warnings(stage, step, converged)),
            self.failures,
            self.rounds,
            self.statistics,
            Comparison(self._named(first.filter), first.real, first.twins[0].blocks),
            Comparison(self._named(stage.filter), stage.real, step.twin),
        )

    # The runs.

    def _start(self) -> Stage:
        """At the guesses; failing that, at the first values around them that a single real run survives."""
        if stage := self._stage(self.guess):
            return stage
        each = np.eye(len(self.names))[~self.stepper.length]
        # Where the twin fails too, errors are likely so large that the model cannot bear them.
        twin_failed = any(request.truth == request.filter for request, _ in self.failures)
        smaller, larger = [-each.sum(axis=0), *-each, -2 * each.sum(axis=0)], [*each, each.sum(axis=0)]
        for change in dict.fromkeys(map(tuple, smaller + larger if twin_failed else larger + smaller)):
            values = rounded(self.guess * 5.0 ** np.array(change))
            if any(change) and self._affords_a_round():
                self.round += 1
                (real,) = self._ask([self._request(values, None, self.real_seed)])
                if real is not None and (stage := self._stage(values, real=real)):
                    return stage
        raise NoStartError(self.failures)

    def _stage(
        self, values: np.ndarray, last: Stage | None = None, real: np.ndarray | None = None
    ) -> Stage | None:
        """A round with new values in the filter. None if it fails, or is far worse than the last."""
        self.round += real is None
        request = self._request(values, None, self.real_seed)
        twins = self._twin_requests(values, values)
        found = self._ask([request] * (real is None) + twins)
        real = found.pop(0) if real is None else real
        if real is None or found[0] is None:
            return None
        if last and (rise := self._rise(real, last.real)) > _LOST:
            self._fail(
                request, "run-blew-up", f"the mean square of omb is {rise:.3g} times the last real run's"
            )
            return None
        self.stages.append(Stage(values, real, [self._twin(twins, found)]))
        return self.stages[-1]

    def _move_filter(self, stage: Stage, step: Step) -> bool:
        """Where the filter cannot run, it goes halfway back. In the end it stays, and only twins go on."""
        aim = step.values
        while self.retreats < _MOST_RETREATS and self._affords_a_round():
            if self._stage(aim, stage):
                return True
            aim, self.retreats = rounded(np.sqrt(aim * stage.filter)), self.retreats + 1
        return False

    def _add_twins(self, stage: Stage, step: Step) -> bool:
        """A round that holds the filter. False if no twin could be added."""
        aim, before = step.values, len(stage.twins)
        for _ in range(1 + _MOST_RETREATS):
            if self.runs == self.limit or (step.cut and not self._affords_a_round()):
                break
            self.round += 1
            twins, left = self._twin_requests(stage.filter, aim), self.limit - self.runs
            seeds = 0 if step.cut or step.unsure else _NEW_SEEDS - 1
            if len(twins) + seeds > left:
                twins, seeds = twins[:1], left - 1
            found = self._ask(twins + [twins[0]._replace(seed=next(self.seeds)) for _ in range(seeds)])
            stage.twins += [Twin(aim, each, []) for each in found[len(twins) :] if each is not None]
            if found[0] is not None:
                stage.twins.append(self._twin(twins, found))
            if len(stage.twins) > before:
                return True
            aim = rounded(np.sqrt(aim * stage.twins[-1].truth))
        return False

    def _twin_requests(self, values: np.ndarray, truth: np.ndarray) -> list[Request]:
        """A twin, then its nudged ones. At first a length goes both ways, as one way may show nothing."""
        seed, room = next(self.seeds), self.limit - self.runs - len(truth) - 2
        nudged = self.stepper.nudges(truth, not self.stages and room >= self.stepper.length.sum())
        return [self._request(values, each, seed) for each in (truth, *nudged)]

    def _twin(self, requests: list[Request], found: list[Any]) -> Twin:
        """A twin with its nudged ones. Where one of those failed, the other direction is tried."""
        truth, *others = (np.array(list((request.truth or {}).values())) for request in requests)
        tried = [Nudged(int((other != truth).argmax()), other, b) for other, b in zip(others, found[1:])]
        for j, other, blocks in tried:
            if blocks is None:
                self.stepper.avoid(j, truth[j], other[j])
        good = {each.parameter for each in tried if each.blocks is not None}
        again = [(j, rounded(truth**2 / other)) for j, other, _ in tried[: len(truth)] if j not in good]
        again = again[: self.limit - self.runs]
        answers = self._ask([requests[0]._replace(truth=self._named(other)) for _, other in again])
        tried += [Nudged(*each, blocks) for each, blocks in zip(again, answers)]
        return Twin(truth, found[0], [each for each in tried if each.blocks is not None])

    def _request(self, values: np.ndarray, truth: np.ndarray | None, seed: int) -> Request:
        return Request(self._named(values), None if truth is None else self._named(truth), seed, self.round)

    def _ask(self, requests: list[Request]) -> list[np.ndarray | None]:
        self.runs += len(requests)
        answers = self.run(requests) if requests else []
        return [self._measured(*each) for each in zip(requests, answers, strict=True)]

    def _measured(self, request: Request, answer: Departures | Coded) -> np.ndarray | None:
        if isinstance(answer, str):
            return self._fail(request, getattr(answer, "code", "run-failed"), answer)
        if self.statistics is None:
            if request.truth is not None:
                return None  # there is no real run to compare it with
            self.statistics = Statistics(answer, self.spin_up)
        if reason := self.statistics.unlike(answer):
            return self._fail(request, "run-failed", reason)
        blocks = self.statistics(answer)
        squares = blocks[:, self.statistics.variance]
        if not (squares.max(axis=0) <= np.minimum(_EXPLODED * np.median(squares, axis=0), 1e100)).all():
            return self._fail(request, "run-blew-up", "its departures grow out of all proportion")
        return blocks

    def _fail(self, request: Request, code: str, reason: str) -> Any:
        self.failures.append((request, Coded(code, reason)))
        self.log(
            f"{'A twin' if request.truth else 'The real run'} of round {request.round} failed: {reason}."
        )

    def _rise(self, real: np.ndarray, last: np.ndarray) -> float:
        assert self.statistics
        new, old = (each.mean(axis=0)[self.statistics.variance] + 1e-300 for each in (real, last))
        return float(np.exp(np.log(new / old).mean()))

    def _affords_a_round(self) -> bool:
        return self.runs + len(self.names) + 2 <= self.limit

    # What is said.

    def _named(self, values: np.ndarray) -> dict[str, float]:
        return dict(zip(self.names, map(float, values)))

    def _record(self, stage: Stage, step: Step) -> None:
        values, stderr = self._named(step.values), self._named(step.values * step.stderr)
        self.rounds.append(
            {"round": self.round, "runs": self.runs, "filter": self._named(stage.filter)}
            | {"parameters": values, "parameters_stderr": stderr}
        )
        found = ", ".join(f"{name} = {values[name]:.4g} ± {stderr[name]:.2g}" for name in self.names)
        self.log(f"Round {self.round}, after {counted(self.runs, 'run')}: {found}.")

    def _warnings(self, stage: Stage, step: Step, converged: bool) -> Iterator[Coded]:
        assert self.statistics
        for name, stderr in zip(self.names, step.stderr):
            if stderr > VAGUE:
                yield Coded(
                    "undetermined",
                    f"The departures do not determine {name}: its standard error is {stderr:.0%} of its "
                    "value. It has too little effect, or another parameter has the same. Hold it at a value "
                    "that you trust, or give longer runs.",
                )
        excess, k = step.misfit
        real, twin = stage.real.mean(axis=0), step.twin.mean(axis=0)
        if excess > MISFIT and abs(real[k] - twin[k]) > _LEAST_MISFIT * self.statistics.sizes(real)[k]:
            yield Coded(
                "twin-mismatch",
                "No values were found that make the twin look like the real run: "
                f"{self.statistics.describe(k)} is {real[k]:.3g} in the real run and {twin[k]:.3g} in the "
                "twin. The real system may have an error that the twin lacks, such as a bias or a "
                "correlation. The values then make up for it.",
            )
        if not converged:
            yield Coded(
                "not-converged",
                f"The values were still moving after {counted(self.runs, 'run')}, so their standard errors "
                "are too small. Raise max_runs, or see to the runs that failed.",
            )
