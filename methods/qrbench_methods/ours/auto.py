from dataclasses import replace

import numpy as np

from qrbench import DivergedError, Estimate, Method, NotApplicableError, Problem
from qrbench.toolkit import (
    LARGEST_DENSE,
    Probes,
    extend,
    history_row,
    joined,
    kalman_refusal,
    too_few_members,
)
from qrbench_methods.ours._choice import Search
from qrbench_methods.ours._nonlinear import refined
from qrbench_methods.ours.em_fast import EmFast
from qrbench_methods.ours.probe import Probe

# What a whole search can take, in passes of both smoothers.
_SEARCH_PASSES = 150
# A budget that pays for fewer passes of the Kalman filter is better spent on probes.
_KALMAN_PASSES = 30
_FEW = (
    "The members are few for this state, so Q may be several times too large. With a simpler structure and "
    "no other unknowns, probe could be used, which has no such bias."
)


class Auto(Method):
    """Maximum likelihood as in `em-fast`, with the smoother and the form of Q chosen on held-out data.

    Candidates are fitted to the first 70% of the window and compared by the reference filter's likelihood
    of the rest. The smoothers are the extended Kalman one and the problem's ensemble, which is dearer
    and has to lead by a standard error. Only where Q's standard errors are large are simpler forms tried
    too: diagonal, and a multiple of the first guess.
    The simplest form within one standard error of the best wins, except that an exact smoother keeps the
    requested form unless a simpler one is two standard errors better. A form that a likelihood-ratio test
    rejects at 5% against a richer one never wins. The winner is fitted to the whole window, and the notes
    say what was chosen. On a budget too small for such a search, it is `em-fast`.

    It turns to `probe` for a large state, for an ensemble on a small budget, and where the ensemble would be
    chosen but has too few members for its likelihood to be trusted. Where a small system is strongly
    nonlinear, `em-particle` goes on from the estimate.

    It then tests the innovations for a bias, errors that persist, heavy tails, a cross-covariance and drift,
    and adds to its estimate those that the likelihood supports. Q and R stay the white-noise estimate. Large
    states, small budgets and strongly nonlinear systems are not tested.

    In many scenarios the true Q is a multiple of the first guess. There the simplest form is exactly
    right, which flatters this method's Q error.
    """

    name = "auto"
    family = "ours"
    revision = 8
    source = "This project"
    source_checked = "Derived here."
    needs = "the tangent linear, or finite differences"
    tangent = True
    cost = "up to five runs of em-fast, and 5 to 300 filter passes for the tests"
    assumes = ()
    fits_fields = True
    core = diffuse = fits_parameters = True

    iterations: int | None = None
    tol: float | None = None
    members: int | None = None

    def estimate(self, problem: Problem, rng: np.random.Generator) -> Estimate:
        problem = problem.replace(members=self.members or problem.members)
        probing = problem.filter != "ekf" and problem.parameters is None and not Probes.refusal(problem)
        few = problem.filter != "ekf" and "Q" in problem.unknown and too_few_members(problem)
        kalman_cost = (problem.n + 1) * problem.steps / problem.pass_cost
        short = problem.passes_left < _SEARCH_PASSES * (2 + kalman_cost)
        if probing and problem.n > LARGEST_DENSE:
            return _by_probes(problem, rng, "the state is large")
        if probing and short and (few or problem.passes_left < _KALMAN_PASSES * kalman_cost):
            return _by_probes(problem, rng, "the budget is small")
        if short:
            estimate = EmFast(iterations=self.iterations, tol=self.tol).estimate(problem, rng)
            estimate.notes.append("The budget allows no search, so this is the estimate of em-fast.")
            estimate.warnings += [_FEW] * few
            return _untested(problem, estimate, "the budget is small")
        found = self._by_likelihood(problem, int(rng.integers(2**63)), few, may_probe=few and probing)
        return found or _by_probes(problem, rng, "the members are few")

    def _by_likelihood(self, problem: Problem, seed: int, few: bool, may_probe: bool) -> Estimate | None:
        """None where it would rest on too few members, and probes can stand in."""
        search, requested = Search(problem, seed), problem.Q_structure
        kalman = [] if kalman_refusal(problem) and problem.filter != "ekf" else ["ekf"]
        schemes = list(dict.fromkeys([*kalman, problem.filter]))
        best = search.best_smoother(schemes) if len(schemes) > 1 and search.can_hold_out else None
        for scheme in dict.fromkeys([best.scheme if best else schemes[-1], schemes[-1]]):
            if scheme != "ekf" and may_probe:
                return None
            try:
                estimate = search.fit(problem, scheme, requested, best, self.iterations, self.tol)
                break
            except DivergedError:
                if scheme == schemes[-1]:
                    raise
                best = None
        estimate, structure = search.simplified(estimate, scheme, best, self.iterations, self.tol)
        if searching := search.passes - estimate.passes:
            start = np.array([history_row(0, problem.Q0, problem.R0)])
            estimate = joined(Estimate(history=start, passes=searching), estimate)
        form = "" if "Q" not in problem.unknown else f" and a {structure.kind} Q"
        name = "Kalman" if problem.linear else "extended Kalman"
        estimate.notes.append(f"Chose the {name if scheme == 'ekf' else scheme} smoother{form}.")
        estimate.warnings += [_FEW] * (few and scheme != "ekf")
        if structure is not requested:
            estimate.warnings.append(
                f"Q is {structure.kind}: the data do not support a {requested.kind} one. "
                "The method em-fast keeps the requested structure."
            )
        bent = refined(problem.replace(Q_structure=structure), estimate, seed)
        if bent is None or _asked(problem):
            return extend(problem, bent or estimate, seed)
        return _untested(problem, bent, "the system is strongly nonlinear")


def _by_probes(problem: Problem, rng: np.random.Generator, reason: str) -> Estimate:
    estimate = Probe().estimate(problem, rng)
    estimate.notes.insert(0, f"Chose probe, as {reason}.")
    return _untested(problem, estimate, reason)


def _asked(problem: Problem) -> list[str]:
    return [kind for kind, wanted in (problem.extensions or {}).items() if wanted]


def _untested(problem: Problem, estimate: Estimate, reason: str) -> Estimate:
    if asked := _asked(problem):
        raise NotApplicableError(f"it cannot fit {' and '.join(asked)}, as {reason}")
    return replace(estimate, findings=[f"Bias, memory, tails and drift were not tested, as {reason}."])
