"""A drift in one sentence."""

import numpy as np

from qrbench.estimation.drift.belief import AA, BB, A, B, replay
from qrbench.estimation.drift.choice import Form
from qrbench.estimation.drift.evidence import Evidence
from qrbench.estimation.drift.settings import Drift
from qrbench.numerics.compiled import Matrix, Vector

# In log-likelihood: an account of the data that is no further behind the best one is not ruled out.
_CLOSE = 3.0
# A factor's low and its high are those of so large a share of the rows.
_END = 0.05
_VERBS = {"wander": "drifts gradually", "jumps": "jumps"}


def sentence(drift: Drift, forms: list[Form], evidence: Evidence) -> str:
    """`evidence` is that of a pass with `drift`."""
    top = max(form.score for form in forms)
    close = [form for form in forms if form.score > top - _CLOSE]
    either_kind = len({form.kind for form in close}) > 1
    means, variances = _both_ways(evidence, drift)
    clauses = []
    for name in drift.moving:
        verbs = " and ".join(verb for kind, verb in _VERBS.items() if getattr(drift, f"{name}_{kind}"))
        size = _size(means[:, "QR".index(name)], variances[:, "QR".index(name)])
        clauses.append(f"{name} {'changes' if either_kind else verbs} by a factor of {size}")
    text = f"{' and '.join(clauses)} between low and high"
    text += f", which the filter follows with a memory of about {drift.memory:,.0f} rows"
    doubts = ["drift from jumps"] * either_kind
    if not set.intersection(*(set(form.names) for form in close)):
        doubts.insert(0, "a change in Q from one in R")
    return text + (f"; the data cannot tell {', or '.join(doubts)}." if doubts else ".")


def _both_ways(evidence: Evidence, drift: Drift) -> tuple[Matrix, Matrix]:
    """Each observed row's log factors and their variances, from the rows before it and those after it."""
    ahead = replay(evidence, drift).path
    back = replay(evidence.of(np.arange(len(ahead))[::-1]), drift).path[::-1]
    ahead, back = ahead[evidence.counts > 0], back[evidence.counts > 0]
    share = ahead[:, [AA, BB]] / np.maximum(ahead[:, [AA, BB]] + back[:, [AA, BB]], 1e-300)
    return (1 - share) * ahead[:, [A, B]] + share * back[:, [A, B]], share * back[:, [AA, BB]]


def _size(means: Vector, variances: Vector) -> str:
    """The ratio of a factor's high to its low, with the standard error that it has between two such rows."""
    ranked, count = np.argsort(means), max(int(2 * _END * len(means)), 1)
    low, high = ranked[:count], ranked[-count:]
    ratio = float(np.exp(np.median(means[high]) - np.median(means[low])))
    error = ratio * float(np.sqrt(np.median(variances[high]) + np.median(variances[low])))
    places = max(1 - int(np.floor(np.log10(max(error, 1e-3)))), 0)
    return f"{ratio:,.{places}f} ± {error:,.{places}f}"
