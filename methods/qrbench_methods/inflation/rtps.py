import numpy as np

from qrbench import Estimate, InputError, Method, Problem
from qrbench.toolkit import (
    Filter,
    Flags,
    Schedule,
    Vector,
    analyse,
    forecast,
    inline,
    kernel,
    linalg,
    rate,
    relax,
    unit_weights,
)
from qrbench_methods._systems import settled

_LIGHTEST, _HEAVIEST = -1.0, 2.0


class RtpsAdaptive(Method):
    """Relaxes the analysis spread to the forecast's, by the weight that makes it match the product of
    increment and residual in observation space.

    The three traces are smoothed over `smoothing` cycles, not the root of their ratio, which is biased
    when observations are few. They weigh each observation by its first-guess precision. The weight is
    eased in from 0 over the same span. It is at most 2 and may be negative, which deflates; NEDAS's
    floor of -1 is not applied. The estimate is its time mean.

    It acts on the analysis, and the next forecast adds Q again, so it can do little against a Q that is
    too large. It then shrinks the analysis spread, which costs coverage.
    """

    name = "rtps-adaptive"
    revision = 2
    family = "inflation"
    mark = "improved"
    estimates = ("relaxation",)
    online = True
    source = "Ying and Zhang (2015); Whitaker and Hamill (2012)"
    source_checked = (
        "The abstract of Ying and Zhang, and the weight's formula in Ying's NEDAS code. That uses another "
        "estimate of the analysis error, and has this product beside it, commented out. That the paper uses"
        " the product is recalled, not verified."
    )
    needs = "any filter"
    cost = "one filter pass; linear in the state if localised"
    assumes = ()
    tunable = {"smoothing": (100.0, 300.0, 1000.0, 3000.0)}
    smooths_traces = True

    smoothing: float = 300.0
    members: int | None = None
    filter: str | None = None

    def estimate(self, problem: Problem, rng: np.random.Generator) -> Estimate:
        if not self.smoothing >= 1:
            raise InputError(f"{self.name} needs smoothing >= 1, not {self.smoothing}.")
        f = Filter(problem, rng, self.filter, members=self.members)
        schedule, units = Schedule(problem, patience=1), unit_weights(problem.R0)
        mean = _adapt(f, schedule, self.smoothing, self.smooths_traces, units, settled(problem))
        return f.result((), relaxation=mean)


class RtpsAdaptivePublished(RtpsAdaptive):
    """Relaxes the analysis spread by a factor that each cycle's product of increment and residual asks for,
    smoothed in time.

    Unlike `rtps-adaptive`, it smooths the root of the ratio, not the traces, and keeps the weight from -1 to
    2, as NEDAS does. With few observations that root is too small on average, so it deflates. That the paper
    smooths the root is recalled, not verified. Frozen at its mean weight, the spread can also blow up.
    """

    name = "rtps-adaptive-published"
    revision = 1
    mark = "published"
    tunable = {"smoothing": (10.0, 30.0, 100.0, 300.0)}
    smooths_traces = False


@kernel
def _adapt(
    f: Filter, schedule: Schedule, smoothing: float, traces: bool, units: Vector, counts: Flags
) -> float:
    needed = before = after = mean = 0.0
    analysed, root = np.empty(len(units)), 1.0
    while forecast(f):
        f.rtps = 0.0
        analyse(f)
        _observed_variances(f, analysed)
        kept = 1.0 - 1.0 / smoothing if traces else 0.0
        needed, before, after = kept * needed, kept * before, kept * after
        for j in range(len(units)):
            if f.seen[j] and counts[f.time]:
                needed += units[j] * (f.innovation[j] - f.residual[j]) * f.residual[j]
                before += units[j] * f.HPH.values[f.HPH.envelope.diagonal[j]]
                after += units[j] * analysed[j]
        if before > after > 0.0:
            latest = np.sqrt(max(needed, 0.0) / after)
            root = latest if traces else root + (latest - root) / smoothing
            weight = (root - 1.0) / (np.sqrt(before / after) - 1.0)
            weight = weight if traces else max(weight, _LIGHTEST)
            f.rtps = min(weight, _HEAVIEST) * (1.0 - kept**f.cycle)  # eased in, while the sums are short
            relax(f)
        mean += rate(schedule, f.cycle - 1) * (f.rtps - mean)
    return mean


@inline
def _observed_variances(f: Filter, out: Vector) -> None:
    """The diagonal of H P Hᵀ as it is now."""
    if f.ensemble:
        linalg.apply(f.observe, f.members, f.work)
        linalg.centre(f.work, out, f.work)
        for j in range(len(out)):
            out[j] = linalg.row_dot(f.work, j, f.work, j) / (f.work.shape[1] - 1)
    else:
        linalg.product(f.H, f.P, f.work)
        for j in range(len(out)):
            out[j] = linalg.row_dot(f.work, j, f.H, j)
