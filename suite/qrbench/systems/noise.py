"""How Q reaches the state, where it is not simply added at each step.

Row k's model error is a sum of terms G η, each with its own η ~ N(0, Q). One term gives a noise matrix,
or Q per unit time. Several give the exact error of a continuous-time step, or a stationary start. The
error's covariance stays linear in Q, so the filters, the score and EM need no case for any of these.
"""

import numpy as np
from numpy.typing import ArrayLike

from qrbench import checks
from qrbench.errors import InputError
from qrbench.numerics.compiled import Flags, Indices, Matrix, Struct, Tensor, Vector, lean_inline, lean_kernel
from qrbench.numerics.linalg.dense import add, product, transposed_product

# A term with less than this share of the variance is rounding error.
_NEGLIGIBLE = 1e-15


class Noise(Struct):
    """`terms` holds each Gᵀ: `each` of them for every kind of step, then those of a run's first row."""

    terms: Tensor
    each: int
    start: int  # the first of the last
    which: Indices  # each row's kind of step; empty if there is one
    scale: Vector  # each row's factor on its terms; empty if there is none

    def __init__(
        self, steps: np.ndarray, which: ArrayLike = (), scale: ArrayLike = (), start: np.ndarray | None = None
    ) -> None:
        """`steps` is (kind, term, variable, error), and `start` is (term, variable, error)."""
        kinds, self.each, self.variables, self.size = steps.shape
        self.steps, self.start = steps, kinds * self.each
        terms = steps.reshape(self.start, *steps.shape[2:])
        self.terms = (terms if start is None else np.concatenate([terms, start])).swapaxes(1, 2)
        self.which, self.scale = np.asarray(which, int), np.asarray(scale, float)
        self.span = len(self.which) or len(self.scale) or None

    @property
    def constant(self) -> bool:
        """Whether all steps have the same terms."""
        return all(len(np.unique(by_row)) <= 1 for by_row in (self.which, self.scale))

    @classmethod
    def of(cls, G: "ArrayLike | Noise", scale: ArrayLike = ()) -> "Noise":
        """From one matrix, or one for each row."""
        if isinstance(G, Noise):
            return G
        array = checks.reals(G, "G", finite=True)
        if array.ndim not in (2, 3) or not array.size:
            raise InputError(f"G must be a matrix, or one for each time step; its shape is {array.shape}.")
        by_row = np.arange(len(array)) if array.ndim == 3 else ()
        return cls(array.reshape(-1, 1, *array.shape[-2:]), by_row, scale)

    def at(self, row: int) -> np.ndarray:
        """The terms of the step to this row: (term, variable, error)."""
        terms = self.steps[self.which[row] if len(self.which) else 0]
        return terms * self.scale[row] if len(self.scale) else terms

    def starting_with(self, start: np.ndarray) -> "Noise":
        return Noise(self.steps, self.which, self.scale, start)

    def draws(self, rows: int, runs: int) -> int:
        """How many η these rows take."""
        return (rows - runs) * self.each + runs * (len(self.terms) - self.start)


PLAIN = Noise(np.empty((0, 0, 0, 0)))
"""For kernels, which have no None: Q is added as it is."""


def merged(terms: np.ndarray) -> np.ndarray:
    """As few terms as give the same covariance for every Q. The last three axes are those of `Noise.at`."""
    table = terms.reshape(*terms.shape[:-2], -1)
    lengths = np.linalg.norm(table, axis=-2, keepdims=True)
    unitless = table / np.where(lengths > 0, lengths, 1.0)
    shares, turn = np.linalg.eigh(unitless @ unitless.swapaxes(-1, -2))
    kept = max((shares > _NEGLIGIBLE * shares[..., -1:]).sum(axis=-1).max(), 1)
    return (turn[..., -kept:].swapaxes(-1, -2) @ table).reshape(*terms.shape[:-3], kept, *terms.shape[-2:])


@lean_inline
def terms_of(noise: Noise, row: int, fresh: bool) -> tuple[int, int, float]:
    """The first of a row's terms, their end, and the factor on them. A `fresh` row starts a run."""
    if fresh:
        return noise.start, len(noise.terms), 1.0
    first = noise.each * noise.which[row] if len(noise.which) else 0
    return first, first + noise.each, noise.scale[row] if len(noise.scale) else 1.0


@lean_kernel
def pull_vectors(noise: Noise, fresh: Flags, first_row: int, vectors: Matrix, out: Matrix) -> None:
    """Gᵀ v for each term of each row from `first_row` on, where v is that row's vector."""
    place = 0
    for row in range(len(vectors)):
        first, stop, scale = terms_of(noise, first_row + row, fresh[first_row + row])
        for term in range(first, stop):
            for a in range(out.shape[1]):
                total = 0.0
                for i in range(vectors.shape[1]):
                    total += noise.terms[term, a, i] * vectors[row, i]
                out[place, a] = scale * total
            place += 1


@lean_kernel
def add_pushed(noise: Noise, term: int, scale: float, errors: Matrix, spare: Matrix, out: Matrix) -> None:
    """out += scale G errors; `spare` is shaped like `out`."""
    transposed_product(noise.terms[term], errors, spare)
    add(spare, scale, out)


@lean_kernel
def add_pulled_square(noise: Noise, term: int, scale: float, N: Matrix, spare: Matrix, out: Matrix) -> None:
    """out += scale² Gᵀ N G; `spare` is shaped like Gᵀ."""
    G = noise.terms[term]
    product(G, N, spare)
    for a in range(len(out)):
        for b in range(len(out)):
            total = 0.0
            for i in range(G.shape[1]):
                total += spare[a, i] * G[b, i]
            out[a, b] += scale * scale * total
