"""The search for bias, memory and tails where the state is too large for the Kalman filter.

One pass with probes shows what the innovations of the user's own filter would be for each kind of error.
A bias of each field and the tails are then fitted, as an ensemble can carry them. A memory is only reported.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np
from scipy.special import ndtr

from qrbench.assimilation.estimate import Estimate, pair
from qrbench.assimilation.extension import Extension
from qrbench.assimilation.filters.augmentation import shifted
from qrbench.assimilation.filters.filter import Filter
from qrbench.assimilation.filters.tails import Mixture, run_mixture
from qrbench.assimilation.smoothers import with_proper_prior
from qrbench.errors import Coded, DivergedError, NotApplicableError
from qrbench.estimation.drift.finding import with_error
from qrbench.estimation.extending.candidates import has_even_steps
from qrbench.estimation.extending.findings import NAMES, OPENINGS, code_of, say
from qrbench.estimation.extending.likelihood import covariances
from qrbench.estimation.extending.selection import BIASES, TAILS
from qrbench.estimation.forecasts import lead
from qrbench.estimation.spatial.evidence import LEVEL, Evidence, chance_of, in_blocks
from qrbench.estimation.spatial.places import places_of
from qrbench.estimation.spatial.responses import Responses, respond
from qrbench.estimation.spatial.sources import COPIES, MEMORIES, SHAPES, correlated
from qrbench.numerics.compiled import Matrix, Vector
from qrbench.systems.problem import Problem

Refit = Callable[[Problem], Estimate]

_SEARCH_PASSES = 40  # the most that it takes, with the fit of a biased model and some to spare
_BIAS_BLOCKS = 12  # few and long, since a mean's errors persist
# The least that counts: a mean innovation in standard deviations, and the shares by which the kurtosis within
# rows, and the swing of their mean squares, exceed those of Gaussian errors.
_LEAST_MEAN, _LEAST_KURTOSIS, _LEAST_SWING = 0.03, 0.08, 0.4
_FREEDOMS = (10.0, 4.0, 2.5)


def search_large(
    problem: Problem, estimate: Estimate, allowed: list[str], seed: int, refit: Refit | None
) -> None:
    """Write the findings and the extension into the estimate. `refit` fits a model less its bias."""
    if problem.passes_left < _SEARCH_PASSES:
        raise NotApplicableError("the budget is too small")
    Q, R = pair(estimate, problem)
    problem = with_proper_prior(problem.at(estimate.parameters), Q, R)
    try:
        responses = respond(problem, estimate, places_of(problem), seed)
    except DivergedError as error:
        raise NotApplicableError(str(error)) from None
    search = _Search(problem, estimate, allowed, seed)
    found = [*search.bias(responses, refit), *_memory(responses, allowed), *search.tails(responses)]
    estimate.findings = [*(found or say("no-extension", True)), *estimate.findings]
    estimate.passes += search.passes
    if search.best.kinds:
        estimate.extension = search.best


class _Search:
    """`best` is the extension so far, with which the filter predicts clearly better than without."""

    def __init__(self, problem: Problem, estimate: Estimate, allowed: list[str], seed: int) -> None:
        self.problem, self.estimate, self.allowed, self.seed, self.passes = (
            problem,
            estimate,
            allowed,
            seed,
            1,
        )
        Q, R = pair(estimate, problem)
        self.best = Extension(Q=Q, R=R, parameters=estimate.parameters)

    def _rows(self, extension: Extension) -> Vector:
        """The log-likelihood of each."""
        Q, R = covariances(extension)
        f = Filter(shifted(self.problem, extension).replace(keep_states=False), self.seed, Q=Q, R=R)
        f.tune(self.estimate.inflation, self.estimate.relaxation)
        self.passes += 1
        try:
            run_mixture(f, mixture := Mixture(f, extension))
        except DivergedError:
            return np.full(self.problem.steps, -np.inf)
        return mixture.step_loglik

    def _take(self, extension: Extension, behind: Vector) -> bool:
        with np.errstate(invalid="ignore"):
            ahead = self._rows(extension)
            # A few gross outliers would swell the standard error as much as the lead.
            better = lead(np.minimum(ahead, behind + np.quantile(abs(ahead - behind), 0.95)), behind).beyond()
        self.best = extension if better else self.best
        return better

    def bias(self, responses: Responses, refit: Refit | None) -> Iterator[Coded]:
        """One number for each field, by least squares on each field's mean innovation."""
        sources, even = responses.sources, has_even_steps(self.problem)
        kinds = [kind for kind in BIASES if kind in self.allowed and (kind != "bias" or even)]
        blocks = in_blocks(responses.means(), _BIAS_BLOCKS)  # (block, field, column)
        data, means = blocks[..., 0] - blocks[..., 1 : 1 + COPIES].mean(axis=2), blocks.sum(axis=0)
        spread = data.std(axis=0, ddof=1).clip(1e-300)
        if chance_of(data / spread) > LEVEL or abs(data.sum(axis=0)).max() < _LEAST_MEAN or not kinds:
            return
        kind, columns = kinds[0], np.flatnonzero(sources.families == kinds[0])
        solve = np.linalg.pinv(means[:, 1 + columns] / spread[:, None], 1e-2)
        each = (data / spread) @ solve.T * [sources.bias_size(sources.each[k]) for k in columns]
        values, errors = each.sum(axis=0), each.std(axis=0, ddof=1) * np.sqrt(len(each))
        fields = np.unique(sources.fields["Q" if kind == "bias" else "R"], return_inverse=True)[1]
        biased = self.best.replace(**{kind: values[fields]})
        if refit and not self.problem.R_varies:
            with suppress(DivergedError, NotApplicableError):
                found = refit(shifted(self.problem, biased))
                biased = biased.replace(Q=found.Q or biased.Q, R=found.R or biased.R)
                self.passes += found.passes
        if self.problem.R_varies or not self._take(biased, self._rows(self.best)):
            yield from say("not-carried", NAMES[kind])
            return
        self.estimate.extension_stderr[kind] = errors[fields]
        sizes = ", ".join(map(with_error, values, errors))
        text = OPENINGS[kind].format(sizes if len(values) == 1 else f"({sizes})")
        text += ", in the mean over " + ("all places." if len(values) == 1 else "each field.")
        rival = f" It could also be {NAMES[kinds[1]]}." if len(kinds) > 1 else ""
        Q, R = (each.diagonal().mean() for each in covariances(biased))
        refitted = f" With it, the mean variance is {Q:.3g} in Q and {R:.3g} in R." * bool(refit)
        yield Coded(code_of(kind), text + rival + refitted)

    def tails(self, responses: Responses) -> Iterator[Coded]:
        """Student's t with the variance that was fitted, and the degrees of freedom that predict best."""
        kurtosis, swing = _tail_signs(responses)
        apart = "R_tails" in self.allowed and _exceeds(kurtosis, _LEAST_KURTOSIS)
        kinds = ["R_tails"] if apart else [kind for kind in TAILS if kind in self.allowed]
        if not (apart or (kinds and _exceeds(swing, _LEAST_SWING))):
            return
        names, R = " or ".join(NAMES[kind] for kind in kinds), covariances(self.best)[1]
        if self.problem.R_varies or (apart and correlated(R)):
            yield from say("not-carried", names)
            return

        def heavy(kind: str, freedom: float) -> Extension:
            scale = getattr(self.best, kind[0]).scaled(1 - 2 / freedom)
            return self.best.replace(**{kind: freedom, kind[0]: scale}, outliers_apart=apart)

        middle = {kind: self._rows(heavy(kind, _FREEDOMS[1])).sum() for kind in kinds}
        kind, white = max(middle, key=middle.__getitem__), self._rows(self.best)
        light, wild = (self._rows(heavy(kind, freedom)).sum() for freedom in _FREEDOMS[::2])
        freedom = 1 / _top(1 / np.r_[np.inf, _FREEDOMS], np.r_[white.sum(), light, middle[kind], wild])
        if not self._take(heavy(kind, freedom), white):
            yield from say("not-carried", names)
            return
        text = OPENINGS[kind].format(f"about {freedom:.2g}") + ", each sensor by itself" * apart
        yield Coded(code_of(kind), f"{text}.")


def _top(points: Vector, heights: Vector) -> float:
    """Of the parabola through the highest point and its neighbours; no lower than half the second point."""
    best = int(heights.argmax())
    near = slice(start := int(np.clip(best - 1, 0, len(points) - 3)), start + 3)
    curve = np.polyfit(points[near], heights[near], 2) if np.isfinite(heights[near]).all() else np.zeros(3)
    top = -curve[1] / (2 * curve[0]) if curve[0] < 0 else points[best]
    return float(np.clip(top, points[1] / 2, points[-1]))


def _tail_signs(responses: Responses) -> tuple[Matrix, Matrix]:
    """By row, for the data and the assumed errors: the kurtosis, and how far the mean square has jumped.

    Each sensor is brought to mean 0 and variance 1 first, so that one bad sensor is no sign of tails.
    """
    sensors = np.concatenate(responses.sensors)
    values = np.concatenate([each[:, : 1 + COPIES] for each in responses.values]).astype(float)
    counts = np.bincount(sensors)[sensors, None]

    def by_sensor(terms: Matrix) -> Matrix:
        return np.column_stack([np.bincount(sensors, each) for each in terms.T])[sensors] / counts

    values -= by_sensor(values)
    squares = values**2 / by_sensor(values**2).clip(1e-300)
    rows = np.split(squares, np.cumsum([len(each) for each in responses.sensors])[:-1])
    second, fourth = (np.array([(row**power).mean(axis=0) for row in rows]).clip(1e-30) for power in (1, 2))
    # Gaussian rows swing in proportion to the sum of their squared correlations, which Q and R may miss.
    products, pairs = responses.products, responses.counts.sum(axis=0)
    cells = 1 + np.flatnonzero(pairs[1 : products.cells[0]])
    means = responses.sums.sum(axis=0)[:, : 1 + COPIES] / pairs.clip(1)[:, None]
    anchors = sum(products.anchors(len(each)) for each in responses.sensors)
    alike = 1 + pairs[cells] @ (means[cells] / means[0]) ** 2 / anchors
    return fourth / second**2, np.diff(np.log(second), axis=0) ** 2 / alike


def _exceeds(signs: Matrix, least: float) -> bool:
    """The noise is that of the assumed errors: the data's own would grow with their outliers."""
    excess, blocks = signs[:, 0].mean() - signs[:, 1:].mean(), in_blocks(signs[:, 1:]) / len(signs)
    noise = np.sqrt(blocks.var(axis=1, ddof=1).sum() * (1 + 1 / COPIES))
    return bool(excess > least * signs[:, 1:].mean() and ndtr(-excess / max(noise, 1e-300)) < LEVEL)


def _memory(responses: Responses, allowed: list[str]) -> Iterator[Coded]:
    """Beside any correlation in space, since a wrong length leaves its mark on the next row too."""
    evidence, kinds = Evidence(responses), [kind for kind in MEMORIES if kind in allowed]
    if not (joint := evidence.gain(kinds, SHAPES)).counts():
        return
    alone = {kind: evidence.gain([kind], [*SHAPES, *(set(kinds) - {kind})]) for kind in kinds}
    needed = [kind for kind, gain in alone.items() if gain.counts(beside=joint.size)]
    for kind in needed or [max(alone, key=lambda kind: alone[kind].size)]:
        memory = evidence.memory(kind, [*SHAPES, *(needed or [kind])])
        text = OPENINGS[kind].format(f"roughly {memory:.1f}").replace("one time step", "one observation time")
        rival = (
            "" if needed else f" The data cannot tell this from {NAMES[next(k for k in kinds if k != kind)]}."
        )
        yield Coded(
            code_of(kind),
            f"{text}.{rival} A bias that differs from place to place looks much the same. The filter does "
            "not allow for this here, and the white Q and R may be far off.",
        )
