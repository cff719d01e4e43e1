"""What each of the probes' columns is for."""

from itertools import pairwise

import numpy as np

from qrbench.estimation.probes.space import Space


class Layout:
    """The `whole` probes are driven by the prior, Q and R, and give the moments to expect under θ.

    The others give those moments' derivatives. The `parts` are driven by Q alone and by R alone. The `slopes`
    are driven by the derivative of a square root by one parameter, on the white noise of a part, so that
    their cross moment is the derivative of that part's moment. A multiple of a fixed matrix needs no slope.
    """

    def __init__(self, space: Space, columns: int, share: float) -> None:
        """About `columns` in all, with that `share` for derivatives; never fewer than one of each kind."""
        shaped = [w for w in space.free if space.structures[w].count > 1 or space.structures[w].base.any()]
        derived = [j for which in shaped for j in range(space.count)[space.spans[which]]]
        width = len(space.free) + len(derived)
        self.sets = max(min(round(share * columns / width), columns // (width + 1)), 1)
        self.whole = slice(0, max(columns - self.sets * width, 1))
        edges = [self.whole.stop + self.sets * k for k in range(width + 1)]
        spans = [slice(a, b) for a, b in pairwise(edges)]
        self.parts, self.slopes = dict(zip(space.free, spans)), dict(zip(derived, spans[len(space.free) :]))
        self.columns = edges[-1]
        # The columns to multiply, and `mix`, which makes moments of the products. Moment 0 is the one
        # expected, and 1 + j is its derivative by a unit of parameter j.
        index, moments = np.arange(self.columns), np.eye(1 + space.count)
        terms = [(c, c, moments[0] / self.whole.stop) for c in index[self.whole]]
        for which in (each for each in space.free if each not in shaped):
            terms += [
                (c, c, moments[1 + space.spans[which].start] / self.sets) for c in index[self.parts[which]]
            ]
        for j, slope in self.slopes.items():
            for a, b in zip(index[self.parts[space.owner(j)]], index[slope]):
                if space.apart[j]:  # the slope is half of its own share of the part, and the rest is noise
                    terms += [(b, b, 4 * moments[1 + j] / self.sets)]
                else:
                    terms += [(a, b, moments[1 + j] / self.sets), (b, a, moments[1 + j] / self.sets)]
        self.left, self.right, self.mix = map(np.array, zip(*terms))
