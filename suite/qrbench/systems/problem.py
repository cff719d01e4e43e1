"""All that a method is told."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from qrbench import checks
from qrbench.errors import InputError
from qrbench.numerics.compiled import Flags, Matrix, Vector
from qrbench.numerics.covariance import Distance, Structure, Symmetric, covariance_matrix
from qrbench.numerics.covariance.distance import RowCorrelation, moves
from qrbench.numerics.covariance.validation import by_entries
from qrbench.numerics.localisation import Localisation
from qrbench.numerics.sites import Sites
from qrbench.systems.budget import steps_left, watch
from qrbench.systems.noise import Noise
from qrbench.systems.operators import Affine, Interpolation, Operator
from qrbench.systems.operators.sensors import Sensors
from qrbench.systems.stationary import stable_variables
from qrbench.systems.unknowns import Unknowns
from qrbench.systems.variational import KINDS, SCHEMES, STATIC, Variational

# The most variables for which a variational reference falls back on the Kalman filter.
_KALMAN_FALLBACK = 200
# What a method's theory may take for granted.
ASSUMPTIONS = {
    "constant": "a constant system, without inputs, offsets, reported errors or angles",
    "additive": "Q added to the state as it is, without G, continuous time or dt",
    "one run": "one unbroken run",
    "entries": "the entries of Q, and a covariance of fields is only applied and sampled",
}
# The ways in which errors may depart from white Gaussian noise: see `Extension`.
EXTENSIONS = ("bias", "sensor_bias", "Q_memory", "R_memory", "Q_tails", "R_tails", "cross", "drift")


@dataclass(frozen=True, eq=False)
class Problem:
    """A state-space model and its observations: all that a method is given.

    x(k) = model(x(k-1)) + N(0, Q) and y(k) = observe(x(k)) + N(0, R). Q is the covariance of the model error
    (process noise) per time step, and R that of the observation error (measurement noise). There are n
    variables and p sensors. What is given by time step may have some to spare at the end.

    Parameters
    ----------
    model, observe
        Operators, such as `Linear` or `Function`, from n values to n and to p.
    observations : array of shape (time step, p)
        NaN is missing.
    prior_mean : array of shape (n,)
        Of the state at the first time step.
    prior_cov : Symmetric, array, a number or None
        Its covariance. None makes the prior diffuse, for linear problems only.
    Q0, R0 : Symmetric, array or a number
        The starting values, which are put in their structures. A number is a multiple of I.
    Q_structure, R_structure
        The form that each is held to, such as `Diagonal(n)`, or `Fixed` if it is known.
    members, localisation, filter, inflation
        Of the reference filter: its ensemble's size, its localisation, its kind (such as "ekf", "enkf" or
        "letkf"), and the factor on its forecast covariance.
    drifts
        Q or R may change with time.
    keep_states
        Asks an online method for its analyses.
    G : array of shape (n, q) or (time step, n, q), optional
        Takes the model error to the state. Q is then q × q.
    errors : array of shape (time step, p), optional
        Each value's reported standard deviation, by which R is scaled.
    periods : array of shape (p,), optional
        For a sensor that gives angles, a whole turn; 0 for the others.
    runs : array of shape (time step,), optional
        Labels. Where they change, the state starts from the prior again.
    stationary : array of shape (n,) of bool, or True, optional
        These variables (True: all that are stable) start from their stationary distribution, and the others
        diffuse.
    parameters
        The system's own constants that are estimated too, as a model file's `[parameters]` makes them.
    variational : dict, optional
        Further keys of `[filter]`, for the variational kinds.
    budget
        Allows a method so many times `pass_cost` in model steps.
    extensions
        Asks for (True) or forbids (False) fields of an `Extension` by name. Others are left to the method.
    stated
        False if the starting values were only scaled from the data, and so hold no knowledge.
    logged : array of shape (p,) of bool, optional
        These sensors' observations are logarithms, but likelihoods are those of the values themselves.
    relative : array of shape (p,), optional
        Adds (relative × the predicted value)² to each sensor's variance.
    sites
        Where the sensors are. By default it is taken from R's structure or the localisation.

    Examples
    --------
    A position and a velocity, of which the position is observed, with one value missing:

    >>> import numpy as np
    >>> from qrbench import Diagonal, Linear, Problem, Scalar
    >>> problem = Problem(
    ...     Linear([[1, 1], [0, 1]]), Linear([[1, 0]]), [[0.1], [np.nan], [2.3]], np.zeros(2), prior_cov=10,
    ...     Q0=0.1, R0=1, Q_structure=Diagonal(2), R_structure=Scalar(1),
    ... )  # fmt: skip
    >>> problem.n, problem.p, problem.steps, problem.cycles
    (2, 1, 3, 2)
    """

    model: Operator
    observe: Operator
    observations: Matrix
    prior_mean: Vector
    prior_cov: Symmetric | None
    Q0: Symmetric
    R0: Symmetric
    Q_structure: Structure
    R_structure: Structure
    members: int = 100
    localisation: Localisation | None = None
    filter: str = "ekf"
    inflation: float = 1.0
    drifts: bool = False
    keep_states: bool = False
    G: Noise | None = None
    errors: Matrix | None = None
    periods: Vector | None = None
    runs: np.ndarray | None = None
    stationary: Flags | None = None
    parameters: Unknowns | None = None
    variational: Any = None
    budget: float | None = None
    extensions: Mapping[str, bool] | None = None
    stated: bool = True
    logged: Flags | None = None
    relative: Vector | None = None
    sites: Sites | None = None

    def __post_init__(self) -> None:
        kinds = {"model": Operator, "observe": Operator, "Q_structure": Structure, "R_structure": Structure}
        for name, kind in kinds.items():
            checks.instance(getattr(self, name), kind, name)
        if self.R_structure.operator and not (isinstance(self.R_structure, Distance) or moves(self.R0)):
            raise InputError("R cannot be a covariance of fields: a filter needs its entries.")
        n, p = self.n, self.p
        if self.model.outputs != n or self.observe.inputs != n:
            raise InputError(
                f"The model maps {n} variables to {self.model.outputs}, and the observation operator "
                f"takes {self.observe.inputs}: all three must agree."
            )
        if self.prior_cov is None and not self.linear:
            raise InputError("Only a linear model with a linear observation operator can do without a prior.")
        if self.localisation is not None:
            where = checks.instance(self.localisation, Localisation, "localisation")
            sizes = len(where.variables), where.sensors.shape[1]
            if sizes != (n, p):
                raise InputError(f"Localisation needs {n} state and {p} observation positions; got {sizes}.")
        G = None if self.G is None else Noise.of(self.G)
        if G is not None and G.variables != n:
            raise InputError(f"G needs a row for each of the {n} variables, not {G.variables}.")
        checked = {
            "G": G,
            "members": checks.whole(self.members, "The number of members", 2),
            "filter": checks.choice(self.filter, "filter", KINDS),
            "variational": Variational.of(self.variational, n),
            "inflation": checks.number(self.inflation, "The inflation", positive=True),
            "budget": None if self.budget is None else checks.number(self.budget, "budget", positive=True),
            "extensions": _checked_extensions(self.extensions),
            "stated": checks.flag(self.stated, "stated"),
            "drifts": checks.flag(self.drifts, "drifts"),
            "keep_states": checks.flag(self.keep_states, "keep_states"),
            "observations": _checked_observations(self.observations, p),
            "prior_mean": _checked_mean(self.prior_mean, n),
            "prior_cov": self.prior_cov
            if self.diffuse
            else covariance_matrix(self.prior_cov, n, "The prior"),
            "Q0": _first_guess(self.Q0, self.Q_structure, n if G is None else G.size, "Q"),
            "R0": _first_guess(self.R0, self.R_structure, p, "R"),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        self._check_rows()
        object.__setattr__(self, "relative", self._checked_relative())
        object.__setattr__(self, "sites", self._checked_sites())
        if self.R_varies:
            self._check_varying()
        watch(self.model)
        object.__setattr__(self, "stationary", self._checked_stationary())
        self.model.check_at(self.prior_mean, self.first_step)
        self.observe.check_at(self.prior_mean, int(np.isnan(self.observations).all(axis=1).argmin()))

    def _check_rows(self) -> None:
        spans = {"The model": self.model.span, "The observation operator": self.observe.span}
        spans["G"] = self.G and self.G.span
        if self.runs is not None:
            object.__setattr__(self, "runs", np.asarray(self.runs))
            if self.runs.ndim != 1:
                raise InputError(f"runs needs a label for each time step; its shape is {self.runs.shape}.")
            spans["runs"] = len(self.runs)
        if self.errors is not None:
            object.__setattr__(self, "errors", _checked_errors(self.errors, self.observations))
            spans["errors"] = len(self.errors)
        if self.periods is not None:
            periods = np.atleast_1d(checks.reals(self.periods, "periods", finite=True))
            if periods.shape != (self.p,) or (periods < 0).any():
                raise InputError(
                    f"periods needs {self.p} numbers, with 0 where a sensor gives no angle.", code="bad-value"
                )
            object.__setattr__(self, "periods", periods if periods.any() else None)
        if self.logged is not None:
            object.__setattr__(self, "logged", np.asarray(self.logged))
            if self.logged.dtype != bool or self.logged.shape != (self.p,):
                raise InputError(f"logged needs True or False for each of the {self.p} sensors.")
        if self.parameters is not None:
            checks.instance(self.parameters, Unknowns, "parameters")
        for name, span in spans.items():
            if span is not None and span < self.steps:
                raise InputError(f"{name} covers {span} time steps, but there are {self.steps}.")
        if isinstance(self.observe, Interpolation):
            _check_positions(self.observe.positions, self.observations)
        if (where := self.localisation) is not None and where.moves:
            if 1 < len(where.sensors) < self.steps:
                raise InputError(
                    f"Localisation covers {len(where.sensors)} time steps, but there are {self.steps}."
                )
            _check_positions(where.sensors, self.observations)

    def _checked_relative(self) -> Vector | None:
        if self.relative is None:
            return None
        shares = checks.reals(self.relative, "relative", finite=True)
        if shares.shape not in ((), (self.p,)) or (shares < 0).any():
            raise InputError(f"relative is one share or {self.p}, and none is negative.", code="bad-value")
        for name, flags in (("an angle", self.periods), ("a logarithm", self.logged)):
            if flags is not None and (shares * flags).any():
                raise InputError(f"The error of {name} cannot be relative to its value.", code="conflict")
        if self.diffuse:
            raise InputError("A relative error needs a prior, to predict the first values.", code="missing")
        return np.full(self.p, shares)

    def _check_varying(self) -> None:
        """The windowed schemes and the extensions take R to be one matrix."""
        cause = "errors that are correlated between moving sensors" if self.R0.operator else "relative errors"
        asked = [f"the extension {name}" for name, wanted in (self.extensions or {}).items() if wanted]
        for what in asked + [f'the filter "{self.filter}"'] * (self.filter not in SCHEMES + STATIC):
            raise InputError(
                f"With {cause}, R differs by time step, which {what} cannot take.", code="varying-r"
            )
        object.__setattr__(self, "extensions", dict.fromkeys(EXTENSIONS, False))

    def _checked_sites(self) -> Sites | None:
        own, where = self.R0.correlation, self.localisation
        of_R = getattr(own.structure if isinstance(own, RowCorrelation) else self.R_structure, "sites", None)
        sites = self.sites or of_R or (Sites(where.sensors, where.periods) if where else None)
        for each in filter(None, {sites, of_R}):
            if checks.instance(each, Sites, "sites").size != self.p:
                raise InputError(f"sites has {each.size} sensors, but there are {self.p}.", code="bad-shape")
            if each.moves and len(each.positions) < self.steps:
                raise InputError(
                    f"The positions cover {len(each.positions)} time steps, but there are {self.steps}."
                )
        if of_R:
            _check_positions(of_R.positions, self.observations)
        return sites

    def _checked_stationary(self) -> Flags | None:
        stable = None if self.stationary is None else np.asarray(self.stationary)
        if stable is None or (stable.dtype == bool and not stable.any()):
            return None
        if stable.dtype != bool or stable.shape not in ((), (self.n,)) or not self.diffuse:
            raise InputError(f"stationary is True or {self.n} flags, and takes the place of prior_cov.")
        if not stable.ndim:
            F = self.model.jacobian(self.prior_mean, self.first_step)
            stable = stable_variables(F, F != 0)
        return stable if stable.any() else None

    def at(self, values: Mapping[str, float] | None) -> "Problem":
        """With other values of its parameters."""
        if self.parameters is None or not values or values == self.parameters.values:
            return self
        known = self.parameters.values
        values = known | {
            checks.choice(name, "parameter", known): checks.number(value, name)
            for name, value in values.items()
        }
        fields = self.parameters.build(values)
        if isinstance(self.observe, Sensors):
            fields["observe"] = self.observe.around(fields["observe"])
        return self.replace(parameters=dataclasses.replace(self.parameters, values=values), **fields)

    @cached_property
    def standardised(self) -> "Problem":
        """As filters and methods see it: values over their reported errors, and no angle to wrap."""
        if self.errors is None and self.periods is None:
            return self if self.logged is None else self.replace(logged=None)
        errors = np.empty((0, self.p))
        if self.errors is not None:
            errors = np.where(np.isnan(self.observations), 1.0, self.errors[: self.steps])
        periods = np.zeros(self.p) if self.periods is None else self.periods
        return self.replace(
            observe=Sensors(self.observe, errors, periods, self.observations),
            observations=self.observations / errors if len(errors) else self.observations,
            errors=None,
            periods=None,
            logged=None,
        )

    @cached_property
    def sequential(self) -> "Problem":
        """With its fallback in place of a variational filter: what methods estimate on."""
        if self.filter in SCHEMES:
            return self
        skewed = self.filter == "anamorphosis" and not self.linear
        kalman = self.localisation is None and self.n <= _KALMAN_FALLBACK and not skewed
        return self.replace(filter=self.variational.fallback or ("ekf" if kalman else "enkf"))

    @cached_property
    def log_units(self) -> Vector:
        """By how much each row's log-likelihood is higher once it is standardised."""
        if self.errors is None:
            return self.log_jacobian
        errors = np.where(np.isnan(self.observations), 1.0, self.errors[: self.steps])
        return self.log_jacobian + np.log(errors).sum(axis=1)

    @property
    def log_jacobian(self) -> Vector:
        """The part of that which comes from taking logarithms: the density of log y is y times that of y."""
        if self.logged is None:
            return np.zeros(self.steps)
        return np.nansum(self.observations[:, self.logged], axis=1)

    @cached_property
    def fresh(self) -> Flags:
        """The rows that start a run."""
        fresh = np.arange(self.steps) == 0
        if self.runs is not None:
            fresh[1:] = self.runs[1 : self.steps] != self.runs[: self.steps - 1]
        return fresh

    @cached_property
    def first_step(self) -> int:
        """The first row that the model steps to. A row at the time of the one before gets no model error."""
        rows = np.flatnonzero(~self.fresh).tolist()
        noisy = (row for row in rows if self.G is None or self.G.at(row).any())
        return int(next(noisy, self.fresh.argmin()))

    @property
    def draws(self) -> int:
        """How many draws from N(0, Q) the rows take; at least one."""
        runs = int(self.fresh.sum())
        return max(self.steps - runs if self.G is None else self.G.draws(self.steps, runs), 1)

    @property
    def pass_cost(self) -> int:
        """The model steps of one pass of the reference ensemble, or of the Kalman filter in its place."""
        return (self.n + 1 if self.filter == "ekf" else self.members) * max(int((~self.fresh).sum()), 1)

    @property
    def passes_left(self) -> float:
        """What the running method may still spend, in units of `pass_cost`; infinite without a budget."""
        return steps_left() / self.pass_cost

    def model_error(self, Q: Symmetric) -> Symmetric:
        """The covariance that Q gives the state in the first step."""
        if self.G is None:
            return Q
        terms = self.G.at(self.first_step)
        added = (terms @ Q.dense() @ terms.swapaxes(1, 2)).sum(axis=0)
        return Symmetric.of((added + added.T) / 2)

    @cached_property
    def departures(self) -> dict[str, str]:
        """Those of `ASSUMPTIONS` that do not hold here, each with what it means."""
        observe = self.standardised.observe
        varies = any(each.span is not None or isinstance(each, Affine) for each in (self.model, observe))
        broken = {"constant": varies, "additive": self.G is not None, "one run": self.fresh[1:].any()}
        broken["entries"] = self.Q_structure.operator
        return {name: ASSUMPTIONS[name] for name, departs in broken.items() if departs}

    def replace(self, **changes: Any) -> "Problem":
        """A copy with other values for the fields that are named."""
        for name in changes:
            checks.choice(name, "field of Problem", self.__dataclass_fields__)
        return dataclasses.replace(self, **changes)

    def covariances(self, Q: Any, R: Any) -> tuple[Symmetric, Symmetric]:
        """A Q and an R for this problem, checked."""
        return covariance_matrix(Q, self.Q0.size, "Q"), covariance_matrix(by_entries(R), self.p, "R")

    @property
    def n(self) -> int:
        return self.model.inputs

    @property
    def p(self) -> int:
        return self.observe.outputs

    @property
    def steps(self) -> int:
        return len(self.observations)

    @cached_property
    def cycles(self) -> int:
        """The number of rows with at least one observation."""
        return int((~np.isnan(self.observations)).any(axis=1).sum())

    @property
    def linear(self) -> bool:
        return self.model.linear and self.observe.linear

    @property
    def R_varies(self) -> bool:
        """Whether R is another matrix in each row: its sensors move, or its errors are relative."""
        return bool(self.R0.operator) or self.relative is not None

    @property
    def diffuse(self) -> bool:
        return self.prior_cov is None

    @property
    def unknown(self) -> tuple[str, ...]:
        """Which of "Q" and "R" are not fixed."""
        return ("Q",) * (self.Q_structure.count > 0) + ("R",) * (self.R_structure.count > 0)


def _checked_extensions(wishes: Any) -> dict[str, bool]:
    if not isinstance(wishes := {} if wishes is None else wishes, Mapping):
        raise InputError(f"extensions is a dict of True and False by name, not {wishes!r:.60}.")
    return {checks.choice(key, "extension", EXTENSIONS): checks.flag(wishes[key], key) for key in wishes}


def _checked_observations(observations: Any, p: int) -> Matrix:
    rows = np.ascontiguousarray(checks.reals(observations, "The observations"))
    rows = rows[:, None] if rows.ndim == 1 else rows.view()
    if rows.ndim != 2 or rows.shape[1] != p:
        raise InputError(f"The observations need a row a step and {p} columns; their shape is {rows.shape}.")
    if np.isinf(rows).any():
        row, column = np.argwhere(np.isinf(rows))[0] + 1
        raise InputError(
            f"The observation at time step {row}, column {column} is infinite. Mark a missing one by NaN."
        )
    if np.isnan(rows).all():
        raise InputError("There are no observations: every value is missing.")
    rows.flags.writeable = False
    return rows


def _check_positions(positions: np.ndarray, observations: Matrix) -> None:
    absent = np.isnan(positions).any(axis=2)[np.arange(len(observations)) % len(positions)]
    for row, column in np.argwhere(absent & ~np.isnan(observations))[:1] + 1:
        raise InputError(
            f"There is a value at time step {row}, column {column}, but its sensor has no position there."
        )


def _checked_errors(errors: Any, observations: Matrix) -> Matrix:
    array = checks.reals(errors, "errors")
    array = array[:, None] if array.ndim == 1 else array
    if array.ndim != 2 or array.shape[1] != observations.shape[1]:
        raise InputError(
            f"errors needs the shape of the observations, {observations.shape}, not {array.shape}."
        )
    usable, rows = (array > 0) & (array < np.inf), min(len(array), len(observations))
    for row, column in np.argwhere(~usable[:rows] & ~np.isnan(observations[:rows]))[:1]:
        raise InputError(
            f"The reported error at time step {row + 1}, column {column + 1} is {array[row, column]:g}; "
            "it must be a positive standard deviation.",
            code="bad-value",
        )
    return array


def _checked_mean(mean: Any, n: int) -> Vector:
    vector = np.zeros(n) if mean is None else checks.reals(mean, "The prior mean")
    if vector.shape not in ((), (n,)) or not np.isfinite(vector).all():
        raise InputError(f"The prior mean must be {n} finite numbers; its shape is {vector.shape}.")
    return np.full(n, vector)


def _first_guess(guess: Any, structure: Structure, size: int, name: str) -> Symmetric:
    if structure.size != size:
        raise InputError(f"The structure of {name} has size {structure.size}; it must be {size}.")
    matrix = covariance_matrix(guess, size, f"The starting value of {name}")
    fitted = structure.project(matrix)
    if not fitted.is_semidefinite():
        raise InputError(f"The starting value of {name} is indefinite once it is made {structure.kind}.")
    # Keep the very numbers of a guess that has the structure already.
    given = matrix.on(structure.envelope)
    if structure.operator or given.operator:
        return fitted
    return given if np.allclose(given.values, fitted.values, 1e-12, 0) else fitted
