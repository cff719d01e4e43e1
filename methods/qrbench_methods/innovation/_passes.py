"""The offline methods' loop: filter the window with R and the inflation held, diagnose both, repeat."""

from typing import NamedTuple

import numpy as np

from qrbench import Coded, DivergedError, Estimate, Method, Problem, Symmetric
from qrbench.toolkit import (
    Filter,
    Flags,
    Struct,
    Vector,
    affordable,
    analyse,
    check_limits,
    forecast,
    history_row,
    kernel,
    lost_track,
    nearest_valid,
    pass_cap,
    unit_weights,
)
from qrbench_methods._systems import averaged
from qrbench_methods.innovation._diagnostics import LEAST_INFLATION

# Inflation compounds from cycle to cycle, and twice too much can blow up an unobserved variable.
_STEP_LIMITS = (0.25, 1.25)


class Diagnosis(NamedTuple):
    R: Symmetric  # raw
    factor: float  # what the filter's inflation lacks
    misfit: float  # the innovation variance, which tells where deflation has lost the truth


class _Damping:
    """The share of a step to take. It halves when the steps turn round, or they could swing for ever."""

    def __init__(self) -> None:
        self.share = 1.0
        self.last: Vector | float = 0.0

    def __call__(self, step: Vector | float) -> float:
        self.share = self.share / 2 if np.sum(step * self.last) < 0 else min(1.25 * self.share, 1.0)
        self.last = step
        return self.share


class Iterated(Method):
    """A subclass defines `diagnose`. All passes use the same random numbers."""

    family = "innovation"
    estimates = ("R", "inflation")

    iterations: int | None = None
    tol: float = 0.003
    members: int | None = None
    filter: str | None = None

    def diagnose(self, f: Filter) -> Diagnosis:
        """Run a new filter to its end."""
        raise NotImplementedError

    def estimate(self, problem: Problem, rng: np.random.Generator) -> Estimate:
        iterations = pass_cap(problem, self.iterations)
        check_limits(iterations, self.tol)
        seed, units = int(rng.integers(2**63)), np.sqrt(unit_weights(problem.R0))
        R, inflation, history = problem.R0, problem.inflation, []
        scale = units[R.envelope.row] * units[R.envelope.column]
        damp_inflation, damp_R, survived, ceiling = _Damping(), _Damping(), np.inf, np.inf
        floor, first_misfit = LEAST_INFLATION, 0.0
        converged = repaired = False
        for done in affordable(iterations):
            f = Filter(problem, seed, self.filter, members=self.members, R=R)
            f.inflation = inflation
            try:
                raw, factor, misfit = self.diagnose(f)
            except DivergedError:
                if inflation <= survived:
                    raise
                history.append(history_row(done, None, R, inflation))
                inflation = ceiling = survived
                continue
            history.append(history_row(done, None, R, inflation, f.loglik))
            first_misfit = first_misfit or misfit
            safer = survived if inflation < survived else problem.inflation
            if inflation < 0.99 * safer and lost_track(ratio=misfit / (first_misfit or 1.0)):
                inflation = floor = float(np.sqrt(inflation * safer))
                continue
            survived = inflation
            step = np.log(np.clip(factor, *_STEP_LIMITS))
            inflation = np.clip(inflation * np.exp(damp_inflation(step) * step), floor, ceiling)
            target, repaired = nearest_valid(problem.R_structure, raw, problem.R0)
            change = target.values - R.values
            between = Symmetric(R.envelope, R.values + damp_R(scale * change) * change)
            R = nearest_valid(problem.R_structure, between, problem.R0)[0]
            moved, size = np.linalg.norm(scale * change), np.linalg.norm(scale * R.values)
            held = self.tol > 0 and inflation == survived and inflation in (floor, ceiling)
            converged = bool((abs(step) < self.tol or held) and moved <= self.tol * size)
            if converged:
                break
        if not converged and iterations > 1:
            inflation = max(inflation, survived)  # no pass has tried the last deflation
        notes: list[str] = []
        if ceiling < np.inf:
            text = f"The filter diverged with more inflation than {ceiling:.3g}, so it was held to that."
            notes.append(Coded("at-bound", text))
        if floor > LEAST_INFLATION:
            text = f"Deflation lost the truth, so the inflation was kept above {floor:.3g}."
            notes.append(Coded("lost-track", text))
        return Estimate(
            R=R,
            inflation=float(inflation),
            history=np.array([*history, history_row(len(history), None, R, inflation)]),
            passes=len(history),
            converged=converged,
            repaired=repaired,
            notes=notes,
        )


class Means(Struct):
    """Time means of a pass, in the envelope of S. A pair that was never observed has zeros."""

    innovations: Symmetric  # d dᵀ
    residuals: Symmetric  # the symmetric part of dᵃ dᵀ
    spread: Symmetric  # H P Hᵀ, inflated and localised
    count: Symmetric

    def __init__(self, f: Filter) -> None:
        self.innovations, self.residuals, self.spread, self.count = (
            Symmetric(f.S.envelope) for _ in range(4)
        )
        _accumulate(f, self, averaged(f.problem))
        for total in (self.innovations, self.residuals, self.spread):
            total.values /= np.maximum(self.count.values, 1)


def filled(raw: Symmetric, count: Symmetric, f: Filter) -> Symmetric:
    """A raw R in the filter's envelope, with the filter's own values where there was no sample."""
    envelope = f.R.envelope
    sampled: Vector = count.on(envelope).values
    return Symmetric(envelope, np.where(sampled > 0, raw.on(envelope).values, f.R.values))


@kernel
def _accumulate(f: Filter, sums: Means, counts: Flags) -> None:
    row, column, d, residual = f.S.envelope.row, f.S.envelope.column, f.innovation, f.residual
    while forecast(f):
        analyse(f)
        if not counts[f.time]:
            continue
        for e in range(len(row)):
            i, j = row[e], column[e]
            sums.innovations.values[e] += d[i] * d[j]
            sums.residuals.values[e] += 0.5 * (residual[i] * d[j] + residual[j] * d[i])
            sums.spread.values[e] += f.HPH.values[e]
            sums.count.values[e] += f.seen[i] and f.seen[j]
