"""M and H as regressions on the ensemble: eqs. 5a and 5b of Tandeo et al. (2020)."""

import numpy as np

from qrbench import Problem, Symmetric
from qrbench.toolkit import Filter, Matrix, Struct, inline, kernel, linalg

# Relative to each variance. It leaves the tangent linear in the directions that the members do not span.
_RIDGE = 1e-8


class Regression(Struct):
    """The tangent linear stays for a linear operator, under a Kalman filter, and with too few members.

    With hardly more members than variables, the fit takes the operator's curvature for slope. On Lorenz-96,
    M is then off by several times its size, and Q and R collapse.
    """

    model: bool
    sensors: bool
    fewest_members: int
    gram: Symmetric

    def __init__(self, problem: Problem, wanted: bool) -> None:
        self.model, self.sensors = wanted and not problem.model.linear, wanted and not problem.observe.linear
        self.fewest_members = problem.n + max(problem.n // 4, 5)
        self.gram = linalg.zeros(problem.n * wanted)


@inline
def regress_model(f: Filter, r: Regression) -> None:
    """Between `advance` and `perturb`."""
    if r.model and f.members.shape[1] >= r.fewest_members and not f.fresh[f.time]:
        regress(f.previous, f.members, r.gram, f.M)


@inline
def regress_sensors(f: Filter, r: Regression) -> None:
    """Between `measure` and `analyse`."""
    if r.sensors and f.members.shape[1] >= r.fewest_members:
        regress(f.members, f.Y, r.gram, f.H)


@kernel
def regress(inputs: Matrix, outputs: Matrix, gram: Symmetric, jacobian: Matrix) -> None:
    """Correct a Jacobian by the least-squares fit of what it leaves of the outputs' anomalies."""
    anomalies, misfit, excess = np.empty_like(inputs), np.empty_like(outputs), np.empty_like(jacobian)
    linalg.centre(inputs, np.empty(len(inputs)), anomalies)
    linalg.product(jacobian, anomalies, misfit)
    linalg.add(outputs, -1.0, misfit)
    linalg.centre(misfit, np.empty(len(misfit)), misfit)
    linalg.product_transposed(misfit, anomalies, excess)
    linalg.set_outer(gram, anomalies, 1.0)
    for e in gram.envelope.diagonal:
        gram.values[e] *= 1.0 + _RIDGE
    linalg.factorise(gram)
    for i in range(len(excess)):
        linalg.solve(gram, excess[i])
    linalg.add(excess, -1.0, jacobian)
