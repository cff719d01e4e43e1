"""What is known of the log factors a on Q and b on R: Gaussian parts, one for each story of jumps."""

import numpy as np

from qrbench.estimation.drift.evidence import Evidence, log_ratio, slopes
from qrbench.estimation.drift.settings import Drift
from qrbench.numerics.compiled import Matrix, Struct, Vector, lean_inline, lean_kernel, poll

# The columns of a part: its weight, mean and covariance.
WEIGHT, A, B, AA, AB, BB = range(6)
_PARTS = 6
_NEWTON_STEPS, _LONGEST_STEP = 40, 2.0
# Added to variances when parts are compared, as that of a held factor is zero.
_RIDGE = 1e-4
_NEGLIGIBLE = 1e-200


class Belief(Struct):
    parts: Matrix
    count: int  # of parts
    wander: Vector  # the covariance of a step: aa, bb and ab
    jumps: Vector  # the probabilities that a alone jumps, b alone, and both
    variance: float  # in the long run
    covariance: float
    nodes: Matrix  # scratch: a log weight, a and b for each point of the quadrature
    path: Matrix  # by row, the whole mixture as one part, before that row is seen
    loglik: Vector  # each row's, given the earlier ones

    def __init__(self, drift: Drift, rows: int, doubt: tuple[float, float] = (0.0, 0.0)) -> None:
        """`doubt` is the variance of a log factor that is held, but not known."""
        q, r, coupling = drift.Q_wander, drift.R_wander, drift.coupling * (len(drift.moving) == 2)
        self.wander = np.array([q * q, r * r, coupling * q * r])
        self.variance, self.covariance = drift.spread**2, coupling * drift.spread**2
        both = min(drift.Q_jumps, drift.R_jumps) * (1 + abs(coupling)) / 2
        self.jumps = np.array([drift.Q_jumps - both, drift.R_jumps - both, both])
        self.parts, self.count = np.zeros((_PARTS + 3, 6)), 1
        aa, bb = (self.variance if name in drift.moving else held for name, held in zip("QR", doubt))
        self.parts[0] = 1.0, 0.0, 0.0, aa, self.covariance, bb
        self.nodes, self.path, self.loglik = np.zeros((9, 3)), np.zeros((rows, 6)), np.zeros(rows)


@lean_inline
def _join(part: Vector, other: Vector) -> None:
    """part ← the Gaussian with the weight and moments of both."""
    weight = part[WEIGHT] + other[WEIGHT]
    share, a, b = other[WEIGHT] / weight, other[A] - part[A], other[B] - part[B]
    part[WEIGHT] = weight
    part[A] += share * a
    part[B] += share * b
    part[AA] += share * (other[AA] - part[AA] + (1.0 - share) * a * a)
    part[AB] += share * (other[AB] - part[AB] + (1.0 - share) * a * b)
    part[BB] += share * (other[BB] - part[BB] + (1.0 - share) * b * b)


@lean_inline
def _set(part: Vector, other: Vector) -> None:
    for column in range(6):
        part[column] = other[column]


@lean_kernel
def collapse(belief: Belief, out: Vector) -> None:
    """The whole mixture as one part."""
    _set(out, belief.parts[0])
    for i in range(1, belief.count):
        _join(out, belief.parts[i])


@lean_kernel
def predict(belief: Belief, row: int) -> None:
    """Let the factors move on to this row, and write its `path`."""
    parts, whole = belief.parts, belief.path[row]
    keep_a, keep_b = 1.0 - belief.wander[0] / belief.variance, 1.0 - belief.wander[1] / belief.variance
    for i in range(belief.count):
        parts[i, A] *= np.sqrt(keep_a)
        parts[i, B] *= np.sqrt(keep_b)
        parts[i, AA] = keep_a * parts[i, AA] + belief.wander[0]
        parts[i, AB] = np.sqrt(keep_a * keep_b) * parts[i, AB] + belief.wander[2]
        parts[i, BB] = keep_b * parts[i, BB] + belief.wander[1]
    _reduce(belief)
    collapse(belief, whole)
    for i in range(belief.count):
        parts[i, WEIGHT] *= 1.0 - belief.jumps[0] - belief.jumps[1] - belief.jumps[2]
    for kind in range(3):
        if belief.jumps[kind] > 0.0:
            new = parts[belief.count]
            _set(new, whole)
            new[WEIGHT], new[AB] = belief.jumps[kind], belief.covariance if kind == 2 else 0.0
            if kind != 1:
                new[A], new[AA] = 0.0, belief.variance
            if kind != 0:
                new[B], new[BB] = 0.0, belief.variance
            belief.count += 1
    collapse(belief, whole)


@lean_inline
def _distance(part: Vector, other: Vector) -> float:
    """Ward's cost of joining two parts, with a symmetric divergence between them for the squared distance."""
    a, b = part[A] - other[A], part[B] - other[B]
    divergence = -4.0
    for one, two in ((part, other), (other, part)):
        aa, ab, bb = one[AA] + _RIDGE, one[AB], one[BB] + _RIDGE
        trace = bb * (two[AA] + _RIDGE + a * a) - 2 * ab * (two[AB] + a * b) + aa * (two[BB] + _RIDGE + b * b)
        divergence += trace / (aa * bb - ab * ab)
    return divergence * part[WEIGHT] * other[WEIGHT] / (part[WEIGHT] + other[WEIGHT])


@lean_kernel
def _reduce(belief: Belief) -> None:
    parts = belief.parts
    while belief.count > _PARTS:
        least, kept, gone = 1e300, 0, 1
        for i in range(belief.count):
            for j in range(i):
                distance = _distance(parts[i], parts[j])
                if distance < least:
                    least, kept, gone = distance, j, i
        _join(parts[kept], parts[gone])
        belief.count -= 1
        _set(parts[gone], parts[belief.count])


@lean_inline
def _root(aa: float, ab: float, bb: float) -> tuple[float, float, float]:
    """The Cholesky factor of a 2 x 2 matrix, which may be singular."""
    first = np.sqrt(max(aa, 0.0))
    below = ab / first if first > 0.0 else 0.0
    return first, below, np.sqrt(max(bb - below * below, 0.0))


@lean_kernel
def _update(part: Vector, e: Evidence, row: int, nodes: Matrix) -> float:
    """Give a part its posterior moments, and return the log of its mean likelihood ratio.

    Newton's method finds the mode in coordinates (x, y) in which the part is standard normal. Gauss-Hermite
    quadrature around the mode then allows for the skew, which is strong when a row has few values.
    """
    l1, l2, l3 = _root(part[AA], part[AB], part[BB])
    x = y = xx = xy = yy = 0.0
    for _ in range(_NEWTON_STEPS):
        by_a, by_b, aa, ab, bb = slopes(e, row, part[A] + l1 * x, part[B] + l2 * x + l3 * y)
        by_x, by_y = l1 * by_a + l2 * by_b - x, l3 * by_b - y
        h1, h2, h3 = (
            1.0 + l1 * l1 * aa + 2 * l1 * l2 * ab + l2 * l2 * bb,
            l3 * (l1 * ab + l2 * bb),
            1.0 + l3 * l3 * bb,
        )
        determinant = max(h1 * h3 - h2 * h2, h1 + h3 - 1.0)
        xx, xy, yy = h3 / determinant, -h2 / determinant, h1 / determinant
        dx, dy = xx * by_x + xy * by_y, xy * by_x + yy * by_y
        share = _LONGEST_STEP / max(abs(l1 * dx), abs(l2 * dx + l3 * dy), _LONGEST_STEP)
        x, y = x + share * dx, y + share * dy
        if dx * by_x + dy * by_y < 0.1:
            break
    m1, m2, m3 = _root(xx, xy, yy)
    count, top = 0, -1e300
    # A held factor needs no quadrature.
    reach_x, reach_y = int(l1 > 0.0), int(l3 > 0.0)
    for i in range(-reach_x, reach_x + 1):
        for j in range(-reach_y, reach_y + 1):
            u, v = x + np.sqrt(3.0) * m1 * i, y + np.sqrt(3.0) * (m2 * i + m3 * j)
            a, b = part[A] + l1 * u, part[B] + l2 * u + l3 * v
            # The rule's weights are 2/3 and 1/6, over the standard normal density at 0 and ±√3.
            weight = (i * i + j * j) * (1.5 - np.log(4.0)) + log_ratio(e, row, a, b) - 0.5 * (u * u + v * v)
            nodes[count, 0], nodes[count, 1], nodes[count, 2] = weight, a, b
            count, top = count + 1, max(top, weight)
    total = a = b = aa = ab = bb = 0.0
    for k in range(count):
        weight = np.exp(nodes[k, 0] - top)
        u, v = nodes[k, 1] - nodes[count // 2, 1], nodes[k, 2] - nodes[count // 2, 2]
        total, a, b = total + weight, a + weight * u, b + weight * v
        aa, ab, bb = aa + weight * u * u, ab + weight * u * v, bb + weight * v * v
    a, b = a / total, b / total
    part[A], part[B] = nodes[count // 2, 1] + a, nodes[count // 2, 2] + b
    part[AA], part[AB], part[BB] = aa / total - a * a, ab / total - a * b, bb / total - b * b
    return top + np.log(max(total * m1 * m3 * (2 / 3) ** (reach_x + reach_y), _NEGLIGIBLE))


@lean_kernel
def absorb(belief: Belief, e: Evidence, row: int) -> None:
    """Learn from a row, and write its `loglik`."""
    belief.loglik[row] = e.loglik[row]
    if e.counts[row] == 0:
        return
    parts, top, total = belief.parts, -1e300, 0.0
    for i in range(belief.count):
        parts[i, WEIGHT] = np.log(parts[i, WEIGHT]) + _update(parts[i], e, row, belief.nodes)
        top = max(top, parts[i, WEIGHT])
    for i in range(belief.count):
        parts[i, WEIGHT] = max(np.exp(parts[i, WEIGHT] - top), _NEGLIGIBLE)
        total += parts[i, WEIGHT]
    for i in range(belief.count):
        parts[i, WEIGHT] /= total
    belief.loglik[row] += top + np.log(total)


@lean_kernel
def _replay(belief: Belief, e: Evidence) -> None:
    for row in range(len(e.counts)):
        poll(e.values.shape[1])
        predict(belief, row)
        absorb(belief, e, row)


def replay(e: Evidence, drift: Drift, doubt: tuple[float, float] = (0.0, 0.0)) -> Belief:
    """What these settings would have made of the rows of an earlier pass. It takes no model step."""
    belief = Belief(drift, len(e.counts), doubt)
    _replay(belief, e)
    return belief
