"""The stages of auto: choose, fit, extend and accept. Each can be called by itself."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from qrbench import Coded, DivergedError, Estimate, InputError, NotApplicableError, Problem, Symmetric, codes
from qrbench.toolkit import (
    LARGEST_DENSE,
    Forecaster,
    HeldOut,
    Probes,
    bending,
    climb,
    extend,
    kalman_refusal,
    linearised,
    rescale,
    shrink,
    smoother,
    too_few_members,
)
from qrbench_methods.likelihood.em_particle import EmParticle
from qrbench_methods.ours.em_fast import EmFast
from qrbench_methods.ours.probe import Probe

# The ways to fit, by preference: the earlier, the nearer its Q is to the system's own.
WAYS = {
    "particles": "particle EM, whose standard errors are those of a Gaussian fit, and rough",
    "kalman": "the Kalman smoother",
    "ensemble": "the ensemble smoother",
    "probe": "probe",
    "em-fast": "em-fast, as the budget allows no search",
    "unfinished": "the values that the fit had come to",
    "rescaled": "the sizes of Q and R with which this filter forecasts best",
}
# Of `bending`. Below the first a Kalman fit needs no rival. Past the second a Gaussian likelihood is biased.
_SLIGHT, _STRONG = 5e-4, 0.01
# In passes: what a whole search can take of both smoothers, and the fewest worth spending on Kalman's.
_SEARCH_PASSES, _KALMAN_PASSES = 150, 30
_CLOSE = 1e-4  # standard errors: a start near the top would otherwise show in the fourth digit
_MOST_FOR_PARTICLES, _LONGEST_GAP = 10, 5  # variables, and steps
_PARTICLES = EmParticle(iterations=160, tol=0.1, members=32, trajectories=4)
_NO_GAIN = Coded(
    "no-gain",
    "On time steps that were not fitted, the filter forecasts better with the starting values than with any "
    "fit. The starting values are returned, unless an extension was asked for. The record may be too short, "
    "or the model wrong.",
)
_TUNED = Coded(
    "tuned-to-filter",
    "This filter is far from exact here. Q and R make up for that too, and may not be the system's own.",
)
_PART = Coded("part-fitted", "The last fifth of the time steps served only to test the estimate.")
_FEW = Coded(
    "few-members",
    "The members are few for this state, so Q may be several times too large. With a simpler structure and "
    "no other unknowns, probe could be used, which has no such bias.",
)
_BENT = Coded(
    "strongly-nonlinear",
    "The system is strongly nonlinear over the width of its errors, so Q may be too large.",
)


class Plan:
    """`met` has every fit so far, the one to prefer first. `bend` is the system's, under the best of them."""

    def __init__(
        self, problem: Problem, seed: int, iterations: int | None = None, tol: float | None = None
    ) -> None:
        self.problem, self.seed, self.iterations, self.tol = problem, seed, iterations, tol
        self.judge, self.met, self.bend = HeldOut(problem, seed), list[Forecaster](), 0.0
        self.tried: list[Forecaster] = []  # the fits to the training rows
        ensemble = problem.filter != "ekf"
        self.few = ensemble and "Q" in problem.unknown and too_few_members(problem)
        kalman_cost = (problem.n + 1) * problem.steps / problem.pass_cost
        self.short = problem.passes_left < _SEARCH_PASSES * (2 + kalman_cost)
        starved = self.short and problem.passes_left < _KALMAN_PASSES * kalman_cost
        wanted = ensemble and (self.few or starved or problem.n > LARGEST_DENSE)
        wanted |= problem.R_varies  # EM's step needs one R for all rows
        probing = wanted and problem.parameters is None and not Probes.refusal(problem)
        self.sampled = "probe" if probing else "em-fast" if self.short else "ensemble"
        refused = (ensemble or probing) and kalman_refusal(problem)
        self.first = self.sampled if self.short or refused else "kalman"

    def choose(self) -> Forecaster | None:
        """Fit the training rows in each way that might serve, and return the fit that forecasts best."""
        if (training := self.judge.training) is None:
            return None
        for way, start in self._worth_trying(training):
            # The training rows alone may leave a diffuse state unknown, which is an InputError.
            with suppress(DivergedError, NotApplicableError, InputError):
                self.tried.append(
                    self.judge.trial(way, partial(self.fitted, way, training, start, rough=True))
                )
                self.met = sorted(self.tried, key=lambda each: list(WAYS).index(each.name))
        return self.judge.best(self.met) if self.met else None

    def _worth_trying(self, training: Problem) -> Iterator[tuple[str, Estimate | None]]:
        """Each way, with its start. What comes next depends on the fits that have been `met` by then."""
        problem = self.problem
        yield self.first, None
        if self.first != "kalman" or (problem.linear and self.met):
            return
        self.bend = bending(training, self.met[0].estimate, self.seed) if self.met else 1.0
        # An extended Kalman filter that is the user's own has been fitted as it is.
        harmless = _STRONG if problem.filter == "ekf" else _SLIGHT
        if self.bend < harmless and self.met[0].estimate.converged and self._leader() is self.met[0].estimate:
            return
        if problem.filter != "ekf":
            yield self.sampled, None  # not from where a lost Kalman filter ended
        if problem.unknown and not self.few:
            yield "rescaled", self._leader()
        self.bend = bending(training, self._leader(), self.seed)
        plain = problem.departures.keys() <= {"constant"} and not (problem.parameters or problem.R_varies)
        # Particle EM has no prior to hold a weak variance, and its few particles stray in long gaps.
        weak = any("shrunk" in codes(each.estimate.warnings) for each in self.met)
        small = problem.n <= _MOST_FOR_PARTICLES and problem.steps <= _LONGEST_GAP * problem.cycles
        if self.bend > _STRONG and plain and small and not weak and problem.filter != "ekf":
            yield "particles", self._leader()

    def _leader(self) -> Estimate:
        return self.judge.best([*self.met, self.judge.first_guess]).estimate

    def fit(self, chosen: Forecaster | None) -> None:
        """Fit all rows in the chosen way. On a small budget the choice has spent what there was."""
        if chosen:
            self.met.sort(key=lambda each: each is not chosen)
            if self.short and self.problem.passes_left < (self.problem.budget or 0) / 2:
                return
        ways = [chosen.name] if chosen else [self.first]
        ways += [self.sampled] * (self.problem.filter != "ekf" and self.sampled not in ways)
        for way in ways:
            refit = partial(self.fitted, way, self.problem, chosen.estimate if chosen else None, rough=False)
            try:
                found = self.judge.trial(way, refit, chosen)
            except (DivergedError, NotApplicableError):
                if way == ways[-1] and not self.met:
                    raise
                continue
            self.met.insert(0, found)
            if not (chosen or self.short or self.problem.n > LARGEST_DENSE):
                self.bend = bending(self.problem, found.estimate, self.seed)
            return

    def fitted(self, way: str, problem: Problem, start: Estimate | None, rough: bool) -> Estimate:
        """The estimate by one of the `WAYS`. A `rough` one is only good enough to choose by."""
        rng = np.random.default_rng(self.seed)
        if way == "em-fast":
            return EmFast(iterations=self.iterations, tol=self.tol).estimate(problem, rng)
        if way == "probe":
            found = Probe(lags=None).estimate(problem if start is None else _starting(problem, start), rng)
            return _off_zero(found, problem)
        scheme = "ekf" if way == "kalman" else problem.filter
        on = smoother(problem, self.seed, scheme, increments=True)
        if start is None or way in ("kalman", "ensemble"):
            # An exact fit goes to the top, which may be decades off. Its answer must not hang on the split.
            roughly = (None, 0.03) if on.exact else (10, 0.3)
            most, tol = roughly if rough else (self.iterations, self.tol)
            tol = _CLOSE if tol is None and on.exact else tol
            if start and not (on.exact and problem.parameters):
                near = _starting(problem, start)
                return shrink(on, climb(on.at(start.parameters), (near.Q0, near.R0), most, tol))
            return shrink(on, climb(on, None, most, tol, restarts=not rough))
        if way == "rescaled":
            found = rescale(problem, start, rng, rounds=4 if rough else 2)
        elif (found := _PARTICLES.estimate(_starting(problem, start), rng)).warnings:
            raise DivergedError(found.warnings[0])
        if rough:
            return found
        # One pass, which moves nothing, gives the standard errors there.
        at = climb(on.at(found.parameters), (found.Q or problem.Q0, found.R or problem.R0), 1, restarts=False)
        return replace(at, history=found.history, converged=True, notes=[])

    def extend(self) -> None:
        """Add the bias, memory, tails or drift that the data support to the preferred fit."""
        problem, white = self.problem, self.met[0]
        asked = [kind for kind, wanted in (problem.extensions or {}).items() if wanted]
        probed = problem.n > LARGEST_DENSE or problem.Q0.operator or problem.R_varies  # in a few passes
        reason = "the budget is small" * (self.short and not probed)
        if reason and asked:
            raise NotApplicableError(f"it cannot fit {' and '.join(asked)}, as {reason}")
        if reason := reason or "the system is strongly nonlinear" * (self.bend > _STRONG and not asked):
            white.estimate.findings = [_untested(reason)]
            return
        if self.bend < _STRONG and not probed:
            problem = linearised(problem, white.estimate, self.seed)
        refit = partial(self.fitted, white.name, start=white.estimate, rough=False)
        found = extend(problem, white.estimate, self.seed, refit)
        if found.extension and found.extension.steady:
            # An inflation that was tuned without the extension would make up for the same fault twice.
            extended = self.judge.forecaster(white.name, replace(found, inflation=None), white.unfitted)
            if found.adopted or not self.judge.lead(white, extended).beyond(2):
                self.met[: len(self.met) if found.adopted else 1] = [extended]
            else:
                white.estimate.findings = [_untested("the filter forecast worse with what was found")]
        else:
            self.met[0] = replace(white, estimate=found)

    def keep(self, estimate: Estimate) -> None:
        """Where a fit had come to when it was stopped."""
        self.met.append(self.judge.forecaster("unfinished", estimate))

    def accept(self) -> Estimate:
        """The preferred fit, unless another that was met, or the first guess, forecasts better."""
        guess = self.judge.first_guess
        fits = self.met or [guess]
        # The others are rough and of fewer rows, so they need a clear lead.
        preferred, best = fits[0], self.judge.best([self.judge.best(fits, errors=2), guess])
        if np.isinf(best.exact).any():
            raise DivergedError("the filter diverges with every fit, and with the starting value")
        # A fit to all rows is vouched for by its twin, which did not see the held-out ones.
        tested = best.unfitted is not None or any(best.exact is each.exact for each in self.tried)
        verdict = "failed" if best is guess and self.tried else "passed" if tested else "not run"
        if best is guess and preferred.estimate.adopted:  # the first guess lacks what the user asked for
            best = preferred
        found = replace(best.estimate, history=preferred.estimate.history, checks={"acceptance": verdict})
        if best is guess:
            # Errors that persist may be why the fits failed. A finding with numbers goes with its fit.
            signs = [] if preferred.estimate.extension else preferred.estimate.findings
            signs = [each for each, code in zip(signs, codes(signs)) if code in ("q-memory", "r-memory")]
            found.findings = signs or [_untested("no fit was accepted")]
        else:
            found.notes = [Coded(f"chose-{best.name}", f"Chose {WAYS[best.name]}."), *found.notes]
            found.findings = found.findings or [
                _untested("the fit was stopped early, or an earlier fit forecast better")
            ]
        doubts = {
            _NO_GAIN: verdict == "failed" or (best is guess and bool(self.met)),
            _FEW: self.few and best.name in ("ensemble", "em-fast"),
            _BENT: self.bend > _STRONG and best.name != "particles",
            _TUNED: best.name == "rescaled",
        }
        said = codes(found.warnings)
        found.warnings = found.warnings + [
            each for each, holds in doubts.items() if holds and each.code not in said
        ]
        if best is not guess and not best.unfitted and tested:
            found.notes.append(_PART)
            found.loglik = None  # which was of the training rows
        return found


def _untested(reason: str) -> Coded:
    return Coded("not-tested", f"No bias, autocorrelation, tails or drift were fitted, as {reason}.")


def _off_zero(found: Estimate, problem: Problem) -> Estimate:
    """Probes have no likelihood to shrink. A variance under its error rises to that, or to its guess."""
    for letter in problem.unknown:
        matrix, errors = getattr(found, letter), getattr(found, f"{letter}_stderr")
        if errors is None or matrix.operator:
            continue
        least = np.minimum(errors.diagonal(), getattr(problem, f"{letter}0").diagonal())
        if (lift := (least - matrix.diagonal()).clip(0)).any():
            raised = Symmetric.of(matrix.sparse() + Symmetric.of(lift).sparse(), matrix.size)
            setattr(found, letter, getattr(problem, f"{letter}_structure").project(raised))
            text = f"The data cannot tell a variance of {letter} from zero, so it was raised."
            found.warnings.append(Coded("shrunk", text))
    return found


def _starting(problem: Problem, start: Estimate) -> Problem:
    """With that estimate as its first guess, and a little of its own, so as not to start on the boundary."""
    Q, R = (
        structure.project(_towards(found or guess, guess))
        for found, guess, structure in (
            (start.Q, problem.Q0, problem.Q_structure),
            (start.R, problem.R0, problem.R_structure),
        )
    )
    return problem.replace(Q0=Q, R0=R, inflation=start.inflation or problem.inflation)


def _towards(found: Symmetric, guess: Symmetric) -> Symmetric:
    if guess.operator:
        return found
    ratios = np.divide(
        found.diagonal(), guess.diagonal(), out=np.ones(guess.size), where=guess.diagonal() > 0
    )
    return found.with_values(found.values + 0.02 * ratios.mean() * guess.on(found.envelope).values)
