"""The ways in which one more assumption can be dropped from a fit."""

from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from qrbench.assimilation.estimate import Estimate, pair
from qrbench.assimilation.extension import Extension
from qrbench.assimilation.filters.augmentation import IN_STATE, plain_noise, refusal, shifted
from qrbench.assimilation.limits import LARGEST_DENSE
from qrbench.assimilation.smoothers import KalmanSmoother
from qrbench.errors import DivergedError, InputError
from qrbench.estimation.extending import coordinates as along
from qrbench.estimation.extending.likelihood import Likelihood, Slopes, Trial, covariances
from qrbench.estimation.optimisers.climbing import climb
from qrbench.estimation.optimisers.parameters import scaled_inverse
from qrbench.numerics.compiled import Matrix, Vector
from qrbench.numerics.covariance import Structure, Symmetric
from qrbench.systems.operators.sensors import Sensors
from qrbench.systems.problem import Problem
from qrbench.systems.scales import state_and_sensor_scales

_MOST_MEMORIES, _MOST_CROSS = 6, 12
_FIRST_FREEDOM, _LONG_MEMORY = 5.0, 0.8
# A direction is fitted if its standard error is below half a unit, or it is this many of them from zero.
_KNOWN, _PLAIN = 4.0, 3.5
_ROUNDING = 1e-7
# Rare outliers are too few to show their own tails, so these are held. The starts are shares and sizes.
_WILD_FREEDOM, _OUTLIERS = 4.0, ((0.05, 4.0), (0.02, 20.0), (0.005, 300.0))
_GROSS, _CLEANINGS = 10.0, 4  # standard deviations, and rounds
_FEW_VARIABLES = 10


def is_dear(problem: Problem) -> bool:
    """Whether a pass costs so much that the search has to be thrifty."""
    return problem.n + problem.p > 2 * _FEW_VARIABLES


def has_even_steps(problem: Problem) -> bool:
    """Whether each step gets the same model error, so that one bias a step makes sense."""
    if (G := problem.G) is None:
        return True
    rows = np.flatnonzero(~problem.fresh)  # the first row of a run is no step
    which, scale = (each[rows] if len(each) else each for each in (G.which, G.scale))
    return len(np.unique(which)) <= 1 and bool(np.allclose(scale, scale[:1], 1e-6, 0))


class Candidates:
    """`seen` has, for each linear kind that was tried, how many of its directions the data show beside the
    fit, and `ever_seen` the most that they have. `rigid` names Q and R if the axes only rescale them.
    """

    def __init__(self, likelihood: Likelihood, estimate: Estimate) -> None:
        self.likelihood, self.problem = likelihood, likelihood.problem
        problem, self.seen = self.problem, dict[str, int]()
        self.ever_seen: Counter[str] = Counter()
        (Q, R), structures = pair(estimate, problem), (problem.Q_structure, problem.R_structure)
        self.white = Extension(Q=Q, R=R, parameters=estimate.parameters)
        self.axes = list(map(along.covariance, "QR", structures, (Q, R)))
        self.rigid = [axes.name for axes, whole in zip(self.axes, structures) if axes.count < whole.count]
        if problem.parameters and (values := estimate.parameters):
            errors = np.array([(estimate.parameters_stderr or {}).get(name, np.inf) for name in values])
            sizes = abs(along.numbers(values)).clip(np.nan_to_num(errors, posinf=1e-3))
            self.axes.append(along.constants(problem.parameters, np.minimum(10 * errors, sizes)))
        self.lifts = estimate.Q_stderr, estimate.R_stderr
        Q, R = covariances(self.lifted(self.white))
        own, usual = problem.model_error(Q).diagonal(), state_and_sensor_scales(problem)[0]
        self.units = {
            "bias": np.sqrt(np.where(own > 0, own, (own.max() / usual[own.argmax()] or 1.0) * usual)),
            "cross": np.sqrt(np.outer(Q.diagonal(), R.diagonal())),
        }

    def refusal(self, kind: str, base: Extension) -> str | None:
        """Why this kind cannot be fitted here, if it cannot."""
        problem, (q, p), kinds = self.problem, (self.problem.Q0.size, self.problem.p), {kind, *base.kinds}
        if kind == "bias" and not has_even_steps(problem):
            return "a bias per step needs evenly spaced time steps and one G"
        if kind == "cross" and q * p > _MOST_CROSS:
            return f"a cross-covariance of more than {_MOST_CROSS} entries is not fitted"
        if "R_tails" in kinds and kinds & {"R_memory", "cross"}:
            return "R_tails cannot go with R_memory or cross"
        if kind in IN_STATE and problem.n + q + p > LARGEST_DENSE:
            return f"{kind} needs the errors in the state, which would then pass {LARGEST_DENSE} variables"
        if kind in ("Q_memory", "cross") and not plain_noise(problem):
            return refusal(problem, kind)
        return None

    def starts(self, kind: str, base: Trial) -> Iterator[Trial]:
        """For each variant of the kind, the point from which to climb."""
        if kind in ("bias", "sensor_bias", "cross"):
            yield from self._linear(kind, base)
        elif kind.endswith("memory"):
            size = getattr(base.extension, kind[0]).size
            for count in {1, size if size <= _MOST_MEMORIES else 1}:
                start = base.extension.replace(**{kind: np.zeros(count) if count > 1 else 0.0})
                if own := self.likelihood.at(start, [along.memory(kind, count)]):
                    yield Trial(start, base.axes + own.axes, own.run, base.slopes + own.slopes)
        else:
            separately = {False, kind == "R_tails" and self.problem.p > 1}
            for rare in {False, kind == "R_tails"}:
                ways = (self._heavy(kind, base, apart, rare) for apart in separately)
                if fits := [fit for fit in ways if fit]:
                    yield max(fits, key=lambda fit: fit.loglik + fit.slopes.promise())

    def far_start(self, kind: str, start: Trial) -> Trial | None:
        """With a long memory. A white fit books slow errors of either kind to Q."""
        extension, Q_structure = self.lifted(start.extension), self.problem.Q_structure
        Q, R = covariances(extension)
        Q = Q.scaled(0.3) if Q_structure.count and not Q_structure.base.any() else Q
        if kind == "R_memory":
            R = _plus(self.problem.R_structure, R, _typical(start.run.spreads) ** 2)
        memory: Any = np.full(count, _LONG_MEMORY) if (count := start.count(kind)) > 1 else _LONG_MEMORY
        return self.likelihood.at(extension.replace(Q=Q, R=R, **{kind: memory}), start.axes)

    def inside(self, fit: Trial) -> Trial | None:
        """A start away from the boundary, if R has come to lie on it."""
        if not (self.at_zero(fit) and self.problem.R_structure.count):
            return None
        lift = 0.2 * _typical(fit.run.spreads) ** 2
        R = _plus(self.problem.R_structure, covariances(fit.extension)[1], lift)
        return self.likelihood.at(fit.extension.replace(R=R), fit.axes)

    def one_memory_each(self, kind: str, fit: Trial) -> Trial | None:
        """In place of one for all."""
        size = getattr(fit.extension, kind[0]).size
        if not fit.count(kind) < size <= _MOST_MEMORIES:
            return None
        axes = [along.memory(kind, size) if each.name == kind else each for each in fit.axes]
        memories = np.full(size, getattr(fit.extension, kind))
        return self.likelihood.at(fit.extension.replace(**{kind: memories}), axes)

    def at_zero(self, fit: Trial) -> bool:
        """Whether a sensor's error has all but vanished, so that its memory would not show."""
        R = covariances(fit.extension)[1]
        R.is_semidefinite()  # which factorises it
        return bool((R.factor[R.envelope.diagonal] ** 2 < 0.03 * _typical(fit.run.spreads) ** 2).any())

    def lifted(self, extension: Extension) -> Extension:
        """Each variance a standard error higher, since a factor cannot move one from zero."""
        for letter, errors in zip("QR", self.lifts):
            if errors is not None:
                matrix, structure = getattr(extension, letter), getattr(self.problem, f"{letter}_structure")
                lift = np.nan_to_num(errors.diagonal(), posinf=0.0)
                extension = extension.replace(**{letter: _plus(structure, matrix, lift)})
        return extension

    def _linear(self, kind: str, base: Trial) -> Iterator[Trial]:
        observe = self.problem.observe
        reported = observe.errors[: len(base.run.spreads)] if isinstance(observe, Sensors) else ()
        spreads = base.run.spreads * (reported if len(reported) else 1.0)
        units = _typical(spreads) if kind == "sensor_bias" else self.units[kind]
        start = base.extension.replace(**{kind: np.zeros(units.shape)})
        if own := self.likelihood.at(start, [along.linear(kind, units)]):
            self.seen[kind], basis = _identified(base.slopes, own.slopes)
            self.ever_seen[kind] = max(self.ever_seen[kind], self.seen[kind])
            if basis.size:
                axes = (*base.axes, along.linear(kind, units, basis))
                yield Trial(start, axes, own.run, base.slopes + own.slopes.along(basis))

    def _heavy(self, kind: str, base: Trial, apart: bool, rare: bool) -> Trial | None:
        """`rare` outliers lie among Gaussian errors: Student's t fits those only by shrinking R to zero."""
        letter, axes, structure = kind[0], {each.name: each for each in base.axes}, self.problem.R_structure
        R = covariances(base.extension)[1]
        if apart:
            if structure.tied and R.values[R.envelope.row != R.envelope.column].any():
                return None
            axes["R"] = along.covariance("R", structure, Symmetric.of(R.diagonal()), diagonal=True)
        if is_dear(self.problem):  # a pass with tails costs ten plain ones, and each factor takes one a step
            axes |= {name: along.pooled(axes[name]) for name in "QR"}
        # A held matrix may be the covariance of all errors or of the ordinary ones, so its scale is free.
        if not axes[letter].count:
            axes[letter] = along.scales(letter, np.ones((getattr(base.extension, letter).size, 1)))
        apart, tried = apart or base.extension.outliers_apart, []
        pairs = [covariances(base.extension if base.extension.heavy else self.lifted(base.extension))]
        for Q, R in pairs if base.extension.heavy else [*pairs, *self.without_outliers]:
            changes: dict[str, Any] = {"Q": Q, "R": Symmetric.of(R.diagonal()) if apart else R}
            changes |= {letter: changes[letter].scaled(0.6), kind: _FIRST_FREEDOM}
            start = base.extension.replace(outliers_apart=apart, **changes)
            wild = (
                start.replace(R_tails=_WILD_FREEDOM, outlier_share=a, outlier_size=b) for a, b in _OUTLIERS
            )
            tried += [
                (each, run) for each in (wild if rare else [start]) if (run := self.likelihood.run(each))
            ]
        if not tried:
            return None
        start, run = max(tried, key=lambda each: each[1].loglik)
        more = along.outliers() if rare else [along.tails(kind)]
        return self.likelihood.at(start, [*axes.values(), *more], run)

    @cached_property
    def without_outliers(self) -> list[tuple[Symmetric, Symmetric]]:
        """Q and R without the gross outliers, which can spoil a fit by any factor, if there are some."""
        problem, (Q, R), found = shifted(self.problem, self.white), covariances(self.white), []
        with suppress(DivergedError, InputError), np.errstate(all="ignore"):
            for _ in range(_CLEANINGS):
                predicted = KalmanSmoother(problem).predict(Q, R)
                size = np.nan_to_num(abs(predicted.errors / predicted.spreads))
                if size.max() < _GROSS:
                    break
                # The filter's next predictions are off too, but by less.
                wild = size > max(_GROSS / 2, size.max() / 3)
                problem = problem.replace(observations=np.where(wild, np.nan, problem.observations))
                clean = climb(KalmanSmoother(problem), iterations=25, tol=1.0)
                self.likelihood.passes += clean.passes + 1
                found = [(Q := clean.Q or Q, R := clean.R or R)]
        return found

    def reshaped(self, fit: Trial) -> Trial | None:
        """A start with the correlations of a white fit without the biases, if the axes cannot move those."""
        if not self.rigid:
            return None
        problem, (Q, R) = shifted(self.problem, fit.extension), covariances(self.lifted(fit.extension))
        try:
            with np.errstate(all="ignore"):
                start = problem.Q_structure.project(Q), problem.R_structure.project(R)
                white = climb(KalmanSmoother(problem), start, iterations=40, tol=0.1)
        except (DivergedError, InputError):
            return None
        self.likelihood.passes += white.passes
        self.lifts, (Q, R) = (white.Q_stderr, white.R_stderr), covariances(fit.extension)
        Q, R = white.Q or Q, R if fit.extension.outliers_apart else white.R or R
        return self.likelihood.at(fit.extension.replace(Q=Q, R=R), fit.axes)

    def only_rescaled(self, fit: Trial) -> list[str]:
        """Q and R, if the fit could not move all of their parameters."""
        counts = {each.name: each.count for each in fit.axes}
        pooled = is_dear(self.problem) and fit.extension.heavy
        return [
            a.name for a in self.axes[:2] if a.name in self.rigid or (pooled and counts[a.name] < a.count)
        ]

    def stderr(self, fit: Trial, name: str) -> Any:
        """As it is reported: infinite for what was not fitted, and by name for the model's parameters."""
        fit = self.likelihood.frozen.get(name, fit) if fit.extension.heavy else fit
        errors = fit.stderr(name)
        if name not in ("Q", "R"):
            unfitted = next((each.unfitted for each in fit.axes if each.name == name), True)
            flat = (errors == 0) | (errors > 3 * fit.stderr(name, ridge=1e-4))  # it rests on the ridge alone
            errors, names = np.where(unfitted | flat, np.inf, errors), fit.extension.parameters or ()
            return dict(zip(names, errors.tolist())) if name == "parameters" else errors
        if (white := self.lifts["QR".index(name)]) is None:
            return errors
        # The axes cannot move an entry by itself if they are rigid, nor a variance from zero.
        zero = getattr(fit.extension, name).diagonal() <= 0.01 * errors.diagonal()
        stuck = (name in self.only_rescaled(fit)) | zero | zero[:, None] | np.isinf(white.dense())
        return np.where(stuck, np.maximum(errors, white.dense()), errors)


def _plus(structure: Structure, matrix: Symmetric, variances: Vector) -> Symmetric:
    if not structure.count:
        return matrix
    lifted = structure.project(matrix.dense() + np.diag(variances))
    return lifted if lifted.is_semidefinite() else matrix


def _typical(spreads: Matrix) -> Vector:
    return np.ma.median(np.ma.masked_invalid(spreads), axis=0).filled(0.0)


def _identified(others: Slopes, own: Slopes) -> tuple[int, Matrix]:
    """How many directions the other axes cannot imitate, and those of them that are worth fitting.

    Only the later rows count: how a filter settles from its prior is no evidence to rest a bias on.
    """
    both, k = others + own, len(others.score)
    late = both.information(own.changes.shape[1] // 2)
    rest = late[k:, k:] - late[k:, :k] @ scaled_inverse(late[:k, :k], 1e-9) @ late[:k, k:] if k else late
    values, vectors = np.linalg.eigh(rest)
    whole = own.information()
    shown = values > _ROUNDING * np.maximum(np.diag(vectors.T @ whole @ vectors), 1e-6 * np.trace(whole))
    plain = (own.score @ vectors) ** 2 > _PLAIN**2 * np.diag(vectors.T @ whole @ vectors)
    vectors[abs(vectors) < 1e-6] = 0.0  # the differences' rounding
    return int(shown.sum()), vectors[:, shown & ((2 * values > _KNOWN) | plain)]
