"""A problem with biased, persistent or cross-correlated errors, as one whose errors are white.

A bias becomes an offset. Errors that persist join the state, which is then (x, η, ε), and the observations
have no error left. With a cross-covariance, the part of ε that η explains joins it.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from qrbench.assimilation.extension import Extension
from qrbench.errors import Coded, NoCovarianceError, NotApplicableError, codes
from qrbench.numerics.compiled import Matrix, Vector
from qrbench.numerics.covariance import Fixed, Symmetric
from qrbench.numerics.linalg.symmetric import Envelope, factorise, solve
from qrbench.numerics.localisation import Localisation
from qrbench.systems.noise import Noise
from qrbench.systems.operators.coupled import Coupled
from qrbench.systems.operators.remembering import Remembering
from qrbench.systems.operators.sensors import Sensors
from qrbench.systems.problem import Problem

# Of R, what stays in the observations, so that a filter can still divide by it.
_NUGGET = 1e-8
_LARGEST = 1000
IN_STATE = ("Q_memory", "R_memory", "cross")


def shifted(problem: Problem, extension: Extension) -> Problem:
    """Standardised, and with the biases in its operators."""
    problem = problem.at(extension.parameters).standardised
    model, observe = problem.model, problem.observe
    if extension.bias is not None:
        model = Coupled(model, offset=extension.bias)
    if extension.sensor_bias is not None and isinstance(observe, Sensors):
        observe = observe.around(Coupled(observe.inner, offset=extension.sensor_bias))
    elif extension.sensor_bias is not None:
        observe = Coupled(observe, offset=extension.sensor_bias)
    same = model is problem.model and observe is problem.observe and problem.parameters is None
    return problem if same else problem.replace(model=model, observe=observe, parameters=None)


def refusal(problem: Problem, kind: str) -> str | None:
    """Why the state cannot take in the errors that this kind of extension needs there, if it cannot."""
    G, where = problem.G, problem.localisation
    if problem.n + problem.Q0.size + problem.p > _LARGEST:
        return f"{kind} needs the errors in the state, which would then pass {_LARGEST} variables"
    if kind != "R_memory" and not plain_noise(problem):
        return Coded("varying-g", f"{kind} needs one G for all time steps, and no continuous time")
    if where is not None and (where.moves if kind != "Q_memory" else G is not None):
        return f"{kind} needs a fixed position for each error"
    return None


def plain_noise(problem: Problem) -> bool:
    return problem.G is None or (problem.G.each == 1 and problem.G.constant)


def augmented(problem: Problem, Q: Symmetric, R: Symmetric, extension: Extension) -> Problem:
    """The white problem, whose Q0 and R0 are to be used. Its first n variables are the state.

    The prior must be proper.
    """
    problem, Q, R = shifted(problem, extension), extension.Q or Q, extension.R or R
    kinds = [kind for kind in IN_STATE if kind in extension.kinds]
    if not kinds:
        return _holding(problem, Q, R)
    if reason := next(filter(None, (refusal(problem, kind) for kind in kinds)), None):
        raise NotApplicableError(reason, code=codes([reason])[0])
    if problem.filter != "ekf" and kinds[-1] == "R_memory":
        rest = Extension(Q_memory=extension.Q_memory)
        return differenced(augmented(problem, Q, R, rest), _by_variable(extension.R_memory, problem.p))
    return Joined(problem, extension).problem(Q, R)


class Joined:
    """The state followed by the errors that are `kept`. `entry` takes (η, ε) to it."""

    def __init__(self, system: Problem, extension: Extension) -> None:
        n, q, p, kinds = system.n, system.Q0.size, system.p, set(extension.kinds)
        self.system, self.cross, self.plain = system, extension.cross, plain_noise(system)
        self.memory = np.r_[_by_variable(extension.Q_memory, q), _by_variable(extension.R_memory, p)]
        self.kept = np.repeat(["Q_memory" in kinds, bool(kinds & {"R_memory", "cross"})], [q, p])
        self.whole = "R_memory" in kinds  # else the state takes only the part of ε that η explains
        self.entry = np.vstack([np.zeros((n, q + p)), np.eye(q + p)[self.kept]])
        if self.plain:
            self.entry[:n, :q] = np.eye(n) if system.G is None else system.G.at(system.first_step)[0]

    def covariances(self, Q: Symmetric, R: Symmetric) -> tuple[Matrix, Symmetric, Symmetric]:
        """The longer state's prior, Q and R."""
        q, n, errors = Q.size, self.system.n, np.zeros((len(self.kept),) * 2)
        errors[:q, :q], errors[q:, q:] = Q.dense(), R.dense()
        fresh = errors * (1 - np.outer(self.memory, self.memory))
        if self.cross is not None:
            fresh[:q, q:], fresh[q:, :q] = self.cross, self.cross.T
        if not _full(fresh).is_semidefinite():
            raise NoCovarianceError(
                "No errors have this Q and R together with this autocorrelation and cross-covariance.",
                code="indefinite",
            )
        if self.whole:
            R = Symmetric(_diagonal(R.size), _NUGGET * R.diagonal())
        elif self.cross is not None:
            own, regression = _full(fresh[:q, :q]), np.array(self.cross, order="C")
            factorise(own)
            solve(own, regression)
            errors[q:, q:] = fresh[q:, q:] = self.cross.T @ regression
            R = _full(R.dense() * (1 + _NUGGET) - errors[q:, q:])
        prior = np.zeros((len(self.entry),) * 2)
        prior[:n, :n], prior[n:, n:] = self.system.prior_cov, errors[np.ix_(self.kept, self.kept)]
        return prior, _full(self.entry @ fresh @ self.entry.T if self.plain else fresh), R

    def problem(self, Q: Symmetric, R: Symmetric) -> Problem:
        system, kept, q = self.system, self.kept, Q.size
        (prior, Q, R), where = self.covariances(Q, R), system.localisation
        coupling = np.c_[np.zeros((len(prior), system.n)), (self.entry * self.memory)[:, kept]]
        # The transform filters localise by weights on R, and next to none of that is left.
        blind = self.whole and where is not None and system.filter in ("etkf", "letkf")
        return _holding(
            system,
            Q,
            R,
            model=Coupled(system.model, coupling),
            observe=Coupled(
                system.observe, np.c_[np.zeros((system.p, system.n)), np.eye(len(kept))[q:, kept]]
            ),
            G=None if system.G is None or self.plain else _beside(system.G, self.entry),
            prior_mean=np.r_[system.prior_mean, np.zeros(kept.sum())],
            prior_cov=_full(prior),
            localisation=where and _positions(where, kept[0], kept[-1]),
            filter="denkf" if blind else system.filter,
            variational=None,
        )


def _full(matrix: Matrix) -> Symmetric:
    envelope = Envelope.full(len(matrix))
    return Symmetric(envelope, matrix[envelope.row, envelope.column])


@lru_cache(4)
def _diagonal(size: int) -> Envelope:
    """A filter is rewound, not made anew, for a matrix in the very same envelope."""
    return Envelope(np.arange(size))


def differenced(problem: Problem, memory: Vector) -> Problem:
    """For ensembles, which would drown the state in ε's sampling noise (after Bryson and Henrikson 1968).

    The state gains the part of each error that the sensor's last one predicts, and the rest stays in R.
    This is exact unless sensors with correlated errors differ in their gaps or their memory.
    """
    n, p, G, rows = problem.n, problem.p, problem.G, np.arange(problem.steps)[:, None]
    last = np.maximum.accumulate(np.where(np.isnan(problem.observations), -1, rows))
    last = np.vstack([np.full(p, -1), last[:-1]])
    run_start = np.maximum.accumulate(rows * problem.fresh[:, None])
    known = np.where(last >= run_start, memory ** (2 * (rows - last)), 0.0)
    Q = problem.Q0 if G is not None else Symmetric.of(np.pad(problem.Q0.dense(), (0, p)))
    return _holding(
        problem,
        Q,
        Symmetric.of(problem.R0.dense() * (1 - np.outer(memory, memory))),
        model=Remembering(problem.model, problem.observe, problem.observations, memory),
        observe=Coupled(problem.observe, np.eye(p, n + p, n)),
        errors=np.sqrt((1 - known) / (1 - memory**2)),
        G=G and Noise(np.pad(G.steps, ((0, 0), (0, 0), (0, p), (0, 0))), G.which, G.scale),
        prior_mean=np.r_[problem.prior_mean, np.zeros(p)],
        prior_cov=np.pad(np.asarray(problem.prior_cov), (0, p)),
        localisation=problem.localisation and _positions(problem.localisation, False, True),
        variational=None,
    )


def _holding(problem: Problem, Q: Symmetric, R: Symmetric, **changes: object) -> Problem:
    Q_structure = problem.Q_structure if Q.operator else Fixed(Q)
    return problem.replace(Q0=Q, R0=R, Q_structure=Q_structure, R_structure=Fixed(R), **changes)


def _by_variable(memory: float | Vector | None, size: int) -> Vector:
    return np.full(size, 0.0 if memory is None else memory)


def _beside(G: Noise, entry: Matrix) -> Noise:
    """G's terms, and one more that brings in the sensors' errors."""
    steps, which = G.steps, G.which
    if len(G.scale):
        steps = steps[which if len(which) else [0]] * G.scale[:, None, None, None]
        which = np.arange(len(steps))
    terms = np.zeros((len(steps), G.each + 1, *entry.shape))
    terms[:, :-1, : G.variables, : G.size], terms[:, -1] = steps, entry
    return Noise(terms, which)


def _positions(where: Localisation, of_model: bool, of_sensors: bool) -> Localisation:
    positions = np.vstack([where.variables] * (1 + int(of_model)) + [where.sensors[0]] * int(of_sensors))
    return replace(where, state_positions=positions[:, 0] if where.axes == 1 else positions)
