"""The search for all extensions but drift, and what it writes into an estimate."""

from collections.abc import Iterator

import numpy as np

from qrbench.assimilation.estimate import Estimate
from qrbench.assimilation.extension import Extension
from qrbench.assimilation.smoothers import smooth
from qrbench.errors import DivergedError, NotApplicableError
from qrbench.estimation.extending import wording
from qrbench.estimation.extending.candidates import Candidates
from qrbench.estimation.extending.likelihood import Fit, Likelihood, covariances
from qrbench.estimation.extending.selection import BIASES, Selection
from qrbench.numerics.compiled import Vector
from qrbench.numerics.covariance import Symmetric
from qrbench.systems.problem import EXTENSIONS, Problem

# In log-likelihood per value. An extended Kalman filter that is so far behind the ensemble has lost track.
_LOST = 0.25


class Search:
    """It fits with the Kalman filter. An ensemble reference then has to confirm what that found."""

    def __init__(self, problem: Problem, rows: int, estimate: Estimate, seed: int) -> None:
        self.reference = problem.replace(observations=problem.observations[:rows])
        self.estimate, self.seed, self.rest = estimate, seed, problem.steps - rows
        self.likelihood = Likelihood(
            self.reference.replace(filter="ekf", inflation=1.0, localisation=None, keep_states=False)
        )
        self.candidates = Candidates(self.likelihood, estimate)
        self.fit: Fit | None = None

    def run(self, allowed: list[str], asked: list[str]) -> None:
        candidates = self.candidates
        self.selection = selection = Selection(candidates, allowed)
        base = self.likelihood.at(candidates.white, candidates.axes)
        if base is None or self._has_lost_track(base := selection.climb(base)):
            if asked:
                raise NotApplicableError(
                    f"it cannot fit {' and '.join(asked)}: the Kalman filter loses track"
                )
            self.estimate.findings.append(wording.untested("the Kalman filter loses track"))
            return
        for kind in asked:
            if reason := candidates.refusal(kind, base.extension):
                raise NotApplicableError(reason)
            base = selection.with_kind(kind, base) or base
        self.base, fit = base, selection.grown(base)
        fit = fit if fit is base else selection.centred(fit)
        self.fit = fit if fit is base or self.reference.filter == "ekf" or self._confirmed(fit) else base
        self.unconfirmed = [kind for kind in fit.extension.kinds if kind not in self.fit.extension.kinds]

    def _has_lost_track(self, white: Fit) -> bool:
        problem, rival = self.reference, self.estimate.loglik
        if problem.linear or problem.filter == "ekf" or rival is None:
            return False
        behind = rival * problem.steps / (problem.steps + self.rest) - white.loglik
        return bool(behind > _LOST * np.isfinite(problem.observations).sum())

    def _row_logliks(self, extension: Extension) -> Vector:
        return smooth(self.reference, *covariances(extension), self.seed, extension=extension).step_loglik

    def _confirmed(self, fit: Fit) -> bool:
        """Whether the ensemble predicts better with it, by two standard errors."""
        before = self.base.extension if self.base.extension.kinds else self.candidates.white
        try:
            self.estimate.passes += 2
            lead = self._row_logliks(fit.extension) - self._row_logliks(before)
        except (DivergedError, NotApplicableError):
            return False
        # A few gross outliers would swell the standard error as much as the lead.
        lead = np.minimum(lead, np.quantile(abs(lead), 0.99))
        return bool(lead.sum() > 2 * np.linalg.norm(lead - lead.mean()))

    def report(self) -> None:
        """Write all but a drift into the estimate."""
        estimate, fit, problem = self.estimate, self.fit, self.reference
        assert fit is not None
        estimate.passes += self.likelihood.passes
        kinds = fit.extension.kinds
        hidden = [kind for kind, count in self.candidates.seen.items() if not count and kind not in kinds]
        # One bias hides the other where they would look the same.
        masked = [kind for kind in hidden if kind in BIASES and self.candidates.ever_seen[kind]]
        estimate.findings[:0] = [self._finding(kind, fit, masked * (kind in BIASES)) for kind in kinds]
        # A cross-covariance is seldom within reach, and saying so each time would bury the rest.
        skipped = [
            kind
            for kind in EXTENSIONS
            if kind not in (*kinds, "cross", "drift") and (problem.extensions or {}).get(kind, True)
            if kind not in self.selection.allowed or self.candidates.refusal(kind, self.base.extension)
        ]
        named = [each.name for each in fit.axes if each.count]
        if estimate.extension is not None:  # a drift, which has its own Q and R
            named = [name for name in named if name in kinds]
        elif kinds:
            estimate.extension = fit.extension
        else:
            named, restricted = [], bool(skipped) or False in (problem.extensions or {}).values()
            estimate.findings[:0] = [] if self.unconfirmed else [wording.nothing(restricted)]
        estimate.findings += [wording.unconfirmed(self.unconfirmed)] * bool(self.unconfirmed)
        estimate.extension_stderr = {name: self.candidates.stderr(fit, name) for name in named}
        estimate.findings += [wording.passed_over(skipped)] * bool(skipped)
        if hidden := [kind for kind in hidden if kind not in masked]:
            estimate.findings.append(wording.unseen(hidden))
        estimate.findings += self._caveats(fit)
        if self.base.extension.kinds:
            self._adopt(self.base)

    def _finding(self, kind: str, fit: Fit, masked: list[str]) -> str:
        partial = [other for other in masked if self.candidates.ever_seen[other] < fit.count(kind)]
        rivals = dict.fromkeys(self.selection.rivals.get(kind, []) + masked)
        alike = [other for other in rivals if other not in partial]
        return wording.found(kind, fit, alike, partial, kind not in self.selection.unsupported)

    def _caveats(self, fit: Fit) -> Iterator[str]:
        problem, kinds = self.reference, fit.extension.kinds
        if "R" in problem.unknown and "R_memory" not in kinds and self.candidates.at_zero(fit):
            yield wording.NO_R
        if fit.extension.Q_tails is not None and not problem.linear and problem.filter == "ekf":
            yield wording.LINEARISED
        if self.candidates.rigid and set(kinds) - set(BIASES):
            yield wording.rough(self.candidates.rigid)
        if self.rest:
            yield f"Bias, memory and tails were judged by the first {problem.steps:,} rows."

    def _adopt(self, fit: Fit) -> None:
        """The user asked for this model, so Q and R are its own."""
        estimate, extension = self.estimate, fit.extension
        for letter in self.reference.unknown:
            setattr(estimate, letter, getattr(extension, letter))
            setattr(estimate, f"{letter}_stderr", Symmetric.of(self.candidates.stderr(fit, letter)))
        if extension.parameters:
            estimate.parameters = extension.parameters
            estimate.parameters_stderr = dict(zip(extension.parameters, fit.stderr("parameters").tolist()))
        estimate.loglik, estimate.structure_stderr, estimate.adopted = None, None, extension
        estimate.warnings = [each for each in estimate.warnings if "highest with" not in each]
