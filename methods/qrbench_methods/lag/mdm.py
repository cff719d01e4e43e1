"""The measurement difference method: moments of combinations of observations in which the state cancels."""

import numpy as np

from qrbench import Estimate, Method, NotApplicableError, Problem
from qrbench.toolkit import Flags, Indices, Matrix, Tensor, nearest_valid
from qrbench_methods.lag import _terms
from qrbench_methods.lag._cycles import Cycles, too_large

_AT_ONCE = 2_000_000  # numbers in the largest array
_MOST_MULTIPLICATIONS = 1e11


class MeasurementDifference(Method):
    """Predicts each stack of L observations from the stack one cycle earlier, so that the state cancels,
    and fits Q and R to the squares of the differences by least squares.

    This is the unweighted form. L is `stack`: by default twice the fewest cycles that mostly determine the
    state, which spans all lags that inform, and `spare` more if the runs allow. Stacks that do not determine
    it, or span two runs, are left out. The starting value sets only the sensors' units and what stays open.

    It is unbiased, but weighs all products alike. Where the system varies, the stacks that barely determine
    the state have the largest differences, and make it noisy; a longer stack helps.
    """

    name = "mdm"
    family = "lag"
    mark = "published"
    source = "Duník, Kost and Straka (2018), Automatica 90; Kost, Duník and Straka (2023), IEEE TAC 68"
    source_checked = "The authors' code (IDM-UWB, MDM.m), and Q and R from exact moments."
    needs = "A linear, observable system, which may vary."
    cost = "One Kalman filter pass, and a small least-squares problem for each cycle."
    assumes = ()
    tunable = {"spare": (0, 2, 4, 8)}

    stack: int | None = None
    spare: int = 2

    def skip_reason(self, problem: Problem) -> str | None:
        _terms.require_at_least(1, stack=self.stack)
        _terms.require_at_least(0, spare=self.spare)
        if not problem.linear:
            return "it needs a linear model and a linear observation operator"
        cells = len(problem.Q_structure.cell_norm) + len(problem.R_structure.cell_norm)
        return _terms.out_of_reach(problem, cells, 1) or too_large(problem)

    def estimate(self, problem: Problem, rng: np.random.Generator) -> Estimate:
        cycles, rows = Cycles(problem, rng), ~np.isnan(problem.observations).all(axis=1)
        seen, run = ~np.isnan(problem.observations[rows]), problem.fresh.cumsum()[rows]
        units = _terms.deviations(problem.model_error(problem.Q0).diagonal())
        pairs = (problem.Q_structure, problem.Q0), (problem.R_structure, problem.R0)
        guess = np.concatenate([_terms.cells_of(*pair) for pair in pairs])
        sizes = np.concatenate([_terms.cell_units(*pair) for pair in pairs])
        R_terms = _terms.terms(problem.R_structure) / np.outer(cycles.sensor_units, cycles.sensor_units)

        L, starts = self._stacks(cycles, run, units)
        width = (L + 1) * max(problem.n, problem.p)
        if len(starts) * len(guess) * width**2 * (width + len(guess)) > _MOST_MULTIPLICATIONS:
            raise NotApplicableError(f"stacks of {L} cycles cost too much with {len(guess)} unknown entries")
        normal, right = np.zeros((len(guess), len(guess))), np.zeros(len(guess))
        for some in np.array_split(
            starts, min(len(starts) * len(guess) * width**2 // _AT_ONCE + 1, len(starts))
        ):
            design, squares = _equations(cycles, some, L, seen, R_terms, units)
            normal += design.T @ design
            right += design.T @ (squares - design @ guess)
        # Each cell that shows above rounding is scaled by its own column, so a far first guess hides none.
        shown = normal.diagonal() * sizes**2
        sizes = np.divide(sizes, np.sqrt(shown), out=0 * sizes, where=shown > 1e-27 * shown.max())
        change, _, rank, _ = np.linalg.lstsq(normal * np.outer(sizes, sizes), sizes * right, 1e-12)
        cells = np.split(guess + sizes * change, [len(problem.Q_structure.cell_norm)])
        (Q, Q_repaired), (R, R_repaired) = (
            nearest_valid(s, _terms.matrix_of(s, found), first) for (s, first), found in zip(pairs, cells)
        )
        warnings = _terms.undetermined(len(guess) - int(rank), len(guess))
        return Estimate(Q, R, passes=1, repaired=Q_repaired or R_repaired, warnings=warnings)

    def _stacks(self, cycles: Cycles, run: Indices, units: np.ndarray) -> tuple[int, Indices]:
        """L, and the cycles at which a usable stack starts."""

        def usable(L: int) -> tuple[Indices, Flags]:
            starts = np.flatnonzero(run[L:] == run[:-L])
            ranks = np.linalg.matrix_rank(_observability(cycles, starts, L) * units, rtol=1e-8)
            return starts, ranks == len(units)

        L = self.stack or 0
        if not L:
            for L in range(2, 4 * len(units) + 1, 2):
                if (full := usable(L // 2)[1]).sum() > len(full) / 2:
                    break
            L += self.spare * int(usable(L + self.spare)[1].sum() > full.sum() / 2)
        starts, full = usable(L)
        if not full.any():
            raise NotApplicableError(
                f"the state is not observable from {L} observation times", code="not-observable"
            )
        return L, starts[full]


def _observability(cycles: Cycles, starts: Indices, length: int) -> Tensor:
    """From the state at each start to the stacked observations of `length` cycles."""
    blocks, carried = [cycles.H[starts]], np.eye(cycles.M.shape[1])
    for j in range(1, length):
        carried = cycles.M[starts + j] @ carried
        blocks.append(cycles.H[starts + j] @ carried)
    return np.concatenate(blocks, axis=1)


def _equations(
    cycles: Cycles, starts: Indices, L: int, seen: Flags, R_terms: Tensor, units: np.ndarray
) -> tuple[Matrix, np.ndarray]:
    """`design @ cells` is the mean of the differences' distinct products, less their known part."""
    count, (p, n) = len(starts), cycles.H.shape[1:]
    # The differences are A Y, where Y stacks L + 1 cycles; A annihilates the state's part of Y.
    response = _observability(cycles, starts, L + 1) * units
    A = np.tile(np.eye(L * p, (L + 1) * p, p), (count, 1, 1))
    A[:, :, : L * p] -= response[:, p:] @ np.linalg.pinv(response[:, : L * p])
    differences = np.zeros((count, L * p, 1))
    of_Q = np.zeros((count, cycles.added.shape[1] // n, L * p, L * p))
    of_R = np.zeros((count, len(R_terms), L * p, L * p))
    for j in range(L + 1):
        c = starts + j
        B = A[:, :, j * p : (j + 1) * p] * seen[c, None]  # what this cycle's observation error adds
        differences += B @ cycles.y[c, :, None]
        of_R += B[:, None] @ R_terms @ B[:, None].swapaxes(2, 3)
        if j:
            B = A[:, :, j * p :] @ _observability(cycles, c, L + 1 - j)  # and its model error
            differences += B @ cycles.M[c] @ cycles.shift[c - 1, :, None]
            of_Q += B[:, None] @ cycles.added[c].reshape(count, -1, n, n) @ B[:, None].swapaxes(2, 3)
    squares = differences * differences.swapaxes(1, 2) - of_Q[:, -1] - of_R[:, -1]
    i, k = np.tril_indices(L * p)
    design = np.concatenate([of_Q[:, :-1], of_R[:, :-1]], axis=1)[:, :, i, k]
    return design.swapaxes(1, 2).reshape(count * len(i), -1), squares[:, i, k].ravel()
