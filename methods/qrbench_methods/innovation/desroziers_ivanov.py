import numpy as np

from qrbench import Symmetric
from qrbench.toolkit import (
    Filter,
    Flags,
    Matrix,
    ScaleGroups,
    analyse,
    forecast,
    kernel,
    linalg,
    unit_weights,
)
from qrbench_methods._systems import averaged
from qrbench_methods.innovation._passes import Diagnosis, Iterated


class DesroziersIvanov(Iterated):
    """Rescales R and the forecast covariance until each term of the variational cost at the analysis
    has its expected value: 2Jᵒ = tr(I − HK) and 2Jᵇ = tr(HK).

    The terms are summed over the window, not taken from one analysis, which may have a single observation.
    The traces are exact, where the paper randomises them. Each set of observations that R's structure lets
    vary alone has its own factor; correlations stay those of the starting value. The background's factor is
    returned as an inflation, and its step is damped as in `desroziers-iterated`.

    The two factors separate only as far as HPHᵀ and R differ in shape; with one observation they do not.
    As in `desroziers`, one factor cannot suit both observed and unobserved variables.
    """

    name = "desroziers-ivanov"
    revision = 3
    mark = "published"
    source = "Desroziers and Ivanov (2001); Chapnik et al. (2004)"
    source_checked = (
        "The dense cost function. The equations were derived: Tandeo et al. (2020) have only words."
    )
    needs = "any filter"
    cost = "a filter pass an iteration, with a second factorisation's work"
    assumes = ()

    def diagnose(self, f: Filter) -> Diagnosis:
        terms = np.zeros((5, f.problem.p))
        _sum_costs(f, Symmetric(f.S.envelope), averaged(f.problem), terms)
        groups = ScaleGroups(f.problem.R_structure, f.R)
        found, expected = groups.totals(terms[0]), groups.totals(terms[1])
        factors = np.divide(found, expected, out=np.ones_like(found), where=expected > 0)
        background, expected_background = terms[2:4].sum(axis=1)
        factor = background / expected_background if expected_background > 0 else 1.0
        return Diagnosis(groups.scaled(factors), factor, float(unit_weights(f.problem.R0) @ terms[4]))


@kernel
def _sum_costs(f: Filter, inverse: Symmetric, counts: Flags, terms: Matrix) -> None:
    """With w = S⁻¹d, the rows of `terms` gain 2Jᵒ = wᵀRw, tr(RS⁻¹), 2Jᵇ = wᵀHPHᵀw, tr(HPHᵀS⁻¹) and d²."""
    row, column, w = f.S.envelope.row, f.S.envelope.column, f.weights
    while forecast(f):
        analyse(f)
        if not counts[f.time]:
            continue
        _invert_in_envelope(f.S, inverse)
        for j in range(len(w)):
            terms[4, j] += f.innovation[j] ** 2 if f.seen[j] else 0.0
        for e in range(len(row)):
            i, j = row[e], column[e]
            if f.seen[i] and f.seen[j]:
                copies = 1.0 if i == j else 2.0
                noise, spread = copies * linalg.entry(f.R, i, j), copies * f.HPH.values[e]
                terms[0, i] += noise * w[i] * w[j]
                terms[1, i] += noise * inverse.values[e]
                terms[2, i] += spread * w[i] * w[j]
                terms[3, i] += spread * inverse.values[e]


@kernel
def _invert_in_envelope(a: Symmetric, inverse: Symmetric) -> None:
    """Takahashi's recursion: the entries of a⁻¹ inside the envelope need none from outside it."""
    below, diagonal, Z = a.envelope.upper, a.envelope.diagonal, inverse.values
    rows, entries = below.columns, below.entries
    for j in range(a.size - 1, -1, -1):
        first, stop, pivot = below.start[j], below.start[j + 1], a.pivots[j]
        for s in range(first, stop):
            own, factor = diagonal[rows[s]] - rows[s], a.factor[entries[s]]
            total = Z[own + rows[s]] * factor
            for t in range(first, s):
                shared = Z[own + rows[t]]
                total += shared * a.factor[entries[t]]
                Z[entries[t]] += shared * factor
            Z[entries[s]] = total
        variance = pivot
        for s in range(first, stop):
            value = -pivot * Z[entries[s]]
            # As in the factor, the corners of a periodic band would decay into slow subnormal numbers.
            Z[entries[s]] = value if abs(value) > 1e-140 else 0.0
            variance -= value * a.factor[entries[s]]
        Z[diagonal[j]] = pivot * variance
