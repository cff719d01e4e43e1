import numpy as np

from qrbench import Coded, Estimate, Extension, InputError, Method, Problem
from qrbench.toolkit import (
    Filter,
    Indices,
    Vector,
    advance,
    analyse,
    kernel,
    linalg,
    measure,
    perturb,
    weigh,
)
from qrbench_methods._systems import counted_steps

# b closes at most `multiple` of its gap in a cycle, so it needs this many times 1 / `multiple` cycles.
_TO_SETTLE = 3


class DeeDaSilva(Method):
    """A second filter follows the forecast's bias b with the gain L = Pᵇ Hᵀ (H Pᵇ Hᵀ + H Pᶠ Hᵀ + R)⁻¹, and
    the usual analysis starts from the forecast less b.

    Pᵇ is a fixed `multiple` of Pᶠ, which the source leaves to tuning. One that is large beside the filter's
    own gain makes b swing, and a small one leaves it short; the default remembers some hundreds of cycles.
    Each forecast starts from a corrected analysis, so −b is what the model leaves out in a cycle. That is
    shared among the cycle's steps, and added at each, where the source takes it off the last alone. It
    returns the mean over the second half of the cycles.

    Limits: it estimates neither Q nor R, and filters with their starting values. A sensor's bias is taken for
    the model's. With fewer sensors than variables, Pᶠ rather than the data may decide where the bias is put,
    and b can feed on itself: on Lorenz-63 with only x observed, that of z grows until the state is lost, with
    the true Q and R too. A smaller `multiple` only delays that.
    """

    name = "dee-da-silva"
    family = "innovation"
    mark = "published"
    estimates = ()
    online = True
    source = "Dee and da Silva (1998), Quarterly Journal of the Royal Meteorological Society 124"
    source_checked = "The usual equations, and the identity of their analysis with a Kalman one on Pᶠ + Pᵇ."
    needs = "any filter; Q and R known; unbiased sensors"
    cost = "one filter pass, with a second gain in each cycle"
    assumes = ()
    tunable = {"multiple": (0.002, 0.007, 0.02, 0.07)}

    multiple: float = 0.007

    def estimate(self, problem: Problem, rng: np.random.Generator) -> Estimate:
        if not 0 < self.multiple < np.inf:
            raise InputError(f"{self.name} needs a positive multiple, not {self.multiple}.")
        f, steps, bias = Filter(problem, rng), counted_steps(problem), np.zeros(problem.n)
        cycles = int(np.count_nonzero(steps))
        _follow(f, self.multiple, steps, cycles // 2, bias)
        bias /= cycles - cycles // 2
        finding = Coded(
            "bias",
            f"The model's bias per step has a mean of {bias.mean():.3g} and a largest size of "
            f"{abs(bias).max():.3g}, if the sensors have none. It was not tested against chance.",
        )
        warnings = []
        if problem.p < problem.n:
            text = "There are fewer sensors than variables, so other biases may fit the data as well."
            warnings.append(Coded("hardly-identified", text))
        G, stepped = problem.G, np.flatnonzero(~problem.fresh)
        if G and any(len(each) and np.ptp(each[stepped]) > 1e-6 * each.max() for each in (G.which, G.scale)):
            text = "The steps are unlike, but the same bias is added at each, however long it is."
            warnings.append(Coded("bias-per-row", text))
        if self.multiple * cycles < _TO_SETTLE:
            text = "The record is too short for the bias to settle: try a larger multiple."
            warnings.append(Coded("not-settled", text))
        return f.result((), extension=Extension(bias=bias), findings=[finding], warnings=warnings)


@kernel
def _follow(f: Filter, multiple: float, steps: Indices, skipped: int, total: Vector) -> None:
    """Filter, and add up the bias per step over all but the first `skipped` updates."""
    bias, change = np.zeros(len(total)), np.empty(len(total))
    while advance(f):
        if not f.fresh[f.time]:
            _shift(f, bias)
        perturb(f)
        if f.count == 0:
            continue
        measure(f)
        if steps[f.time]:
            _apply_bias_gain(f, multiple, change)
            _shift(f, change)
            measure(f)
            linalg.add(change, 1.0 / steps[f.time], bias)
            skipped -= 1
            if skipped < 0:
                linalg.add(bias, 1.0, total)
        analyse(f)


@kernel
def _shift(f: Filter, by: Vector) -> None:
    for i in range(len(by)):
        for m in range(f.members.shape[1]):
            f.members[i, m] += by[i]


@kernel
def _apply_bias_gain(f: Filter, multiple: float, out: Vector) -> None:
    """out = L d. The forecast has to be measured again afterwards."""
    linalg.rescale(f.HPH.values, (1.0 + multiple) * f.inflation)
    weigh(f)
    if f.ensemble:
        rows = f.tapers.rows
        for i in range(len(out)):
            out[i] = 0.0
            for s in range(rows.start[i], rows.start[i + 1]):
                out[i] += f.cross[s] * f.weights[rows.columns[s]]
    else:
        linalg.transposed_product(f.Y, f.weights, out)
    linalg.rescale(out, multiple * f.inflation)
