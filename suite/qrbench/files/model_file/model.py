"""A model file: with valid keys (`ModelSource`), and then checked against the data (`ModelSpec`)."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from qrbench import checks
from qrbench.assimilation.smoothers import with_proper_prior
from qrbench.errors import InputError
from qrbench.files.model_file import toml
from qrbench.files.model_file.covariances import CovarianceSpec, build_covariance
from qrbench.files.model_file.dynamics import build_dynamics
from qrbench.files.model_file.functions import CLOCK_NAMES, Code, functions_of
from qrbench.files.model_file.locations import locate
from qrbench.files.model_file.matrices import Places, covariance, grid_of, vector
from qrbench.files.model_file.names import Entries, Known, Scope, column_of, names_in
from qrbench.files.model_file.observers import (
    build_observer,
    logged_sensors,
    relative_errors,
    reported_errors,
)
from qrbench.files.model_file.points import per_column, point_covariance, point_sensors
from qrbench.files.model_file.schema import FilterTable, ModelFile, ObservationsTable, place, validate
from qrbench.numerics.covariance import Symmetric
from qrbench.numerics.grid import Grid
from qrbench.numerics.localisation import Localisation
from qrbench.systems.noise import Noise
from qrbench.systems.operators import Operator
from qrbench.systems.operators.keywords import required_by
from qrbench.systems.problem import Problem
from qrbench.systems.scales import data_scales
from qrbench.systems.stationary import stable_variables
from qrbench.systems.unknowns import Unknowns
from qrbench.systems.variational import KINDS, Variational

_NAMED = {
    "model": ("F", "A", "offset", "inputs", "B", "G"),
    "observations": ("H", "offset", "inputs", "D", "errors", "positions", "lat", "lon"),
}


@dataclass(frozen=True)
class ModelSource:
    """Before it has met the data whose columns it may name."""

    file: ModelFile
    origin: str
    code: Code

    @classmethod
    def from_dict(
        cls, tables: Mapping[str, Any], origin: str = "model", base_dir: str | Path | None = None
    ) -> "ModelSource":
        """From the tables of a model file. Matrices may be arrays, and functions may be given themselves."""
        with place(origin):
            if "truth" in tables:
                raise InputError(
                    "it has a [truth], so it is a scenario: run it with `qrbench run --scenario`.",
                    code="unsupported",
                )
            return cls(validate(ModelFile, tables), origin, Code(Path(base_dir) if base_dir else None))

    @classmethod
    def from_file(cls, path: str | Path) -> "ModelSource":
        """Python files that it names are found beside it, and run."""
        path = Path(path)
        return cls.from_dict(toml.parse(toml.read_text(path), str(path)), str(path), path.parent)

    @cached_property
    def arguments(self) -> dict[str, list[str]]:
        """By key, what each function asks for that is no parameter."""
        with place(self.origin):
            functions = functions_of(self.file.model, self.code) | functions_of(
                self.file.observations, self.code
            )
        given = self.file.parameters or {}
        return {key: [name for name in required_by(f) if name not in given] for key, f in functions.items()}

    @property
    def columns(self) -> list[str]:
        """Those of the data that it uses."""
        values = [getattr(getattr(self.file, table), key) for table, keys in _NAMED.items() for key in keys]
        values += [network.at for network in self.file.observations.networks or ()]
        names = [name for name in names_in(values) if name not in (self.file.parameters or {})]
        names += [name for each in self.arguments.values() for name in each if name not in CLOCK_NAMES]
        return list(dict.fromkeys(map(column_of, names)))

    @property
    def continuous(self) -> bool:
        """Whether rows may come at any times, with Q per unit of time."""
        return self.file.model.A is not None or "dt" in self.arguments.get("model.step", ())

    @property
    def sizes(self) -> tuple[int, int]:
        """The numbers of variables and of sensors as far as the file shows them, with nothing built."""
        model, seen = self.file.model, self.file.observations
        variables = [model.size or 0, 3 * math.prod(model.shape or [0])]
        variables += map(_rows, (model.F, model.A, self.file.prior.mean))
        return max(variables), max(_rows(seen.H), _rows(seen.variables))

    def spec(self, known: Known | None = None) -> "ModelSpec":
        known = known and replace(known, continuous=self.continuous)
        with place(self.origin):
            spec = ModelSpec.build(self.file, self.origin, self.code, known)
            spec.require_prior()
        return spec


def _rows(value: Any) -> int:
    """Of a matrix, or of each in an array by row; the length of a list."""
    if isinstance(value, np.ndarray):
        return value.shape[-2:][0] if value.ndim else 0
    if not isinstance(value, list | tuple) or not value:
        return 0
    by_row = _rows(value[0]) and _rows(value[0][0])
    return len(value[0] if by_row else value)


@dataclass(frozen=True)
class ModelSpec:
    """Everything of a `Problem` but the observations."""

    origin: str
    model: Operator
    observe: Operator
    observations: ObservationsTable
    prior_mean: np.ndarray | None
    prior_cov: Symmetric | None
    Q: CovarianceSpec
    R: CovarianceSpec
    filter: FilterTable
    localisation: Localisation | None
    places: dict[str, Places | None]  # of the rows of "Q" and "R"
    files: dict[str, str]
    G: Noise | None
    errors: np.ndarray | None
    periods: np.ndarray | None
    logged: np.ndarray | None
    relative: np.ndarray | None
    runs: np.ndarray | None
    stationary: np.ndarray | None
    parameters: Unknowns | None
    grid: Grid | None  # of the covariances of fields
    variational: dict[str, Any]
    extensions: dict[str, bool]

    @classmethod
    def build(cls, file: ModelFile, origin: str, code: Code, known: Known | None = None) -> "ModelSpec":
        """Check the sizes and the matrices of a file whose keys are valid. The prior may be incomplete."""
        guesses = file.parameters or {}
        scope = Scope({name: table.initial for name, table in guesses.items()}, known)
        start = _prior_mean(file.prior.mean, scope)
        mean, cov = start.at(scope.parameters) if start else None, file.prior.cov
        dynamics = build_dynamics(file.model, mean, scope, code)
        model, G = dynamics(scope.at(scope.parameters))
        with place("Q.grid"):
            size, grid = model.inputs, grid_of(file.Q.grid, model.grid)
        layout = grid if grid and grid.size == size else model.grid or Grid(size)
        if points := known and known.points:
            file = per_column(file, points.types)
        elif file.observations.points not in (None, False) or file.observations.types:
            raise InputError("observations.points: this needs a table of real data.", code="unsupported")
        sensors = point_sensors(file, layout, points) if points else None
        observer, observed = build_observer(file.observations, layout, mean, scope, code, sensors)
        observe, periods = observer(scope.at(scope.parameters)), file.observations.periods
        relative = relative_errors(file.observations, observe.outputs, scope)
        if unused := [name for name in guesses if name not in scope.used]:
            raise InputError(
                f"parameters.{unused[0]}: no matrix or function of the model has this name.", code="unused"
            )

        def fields(parameters: dict[str, float]) -> dict[str, Any]:
            values = scope.at(parameters)
            moved = {"prior_mean": start.at(values).ravel() * np.ones(size)} if start and start.names else {}
            moved |= {"relative": abs(relative.at(values))} if relative else {}
            return dict(zip(("model", "G"), dynamics(values)), observe=observer(values), **moved)

        lower, upper = (np.array([getattr(t, side) for t in guesses.values()]) for side in ("lower", "upper"))
        if relative:  # only its square counts
            lower = np.where(np.isin(list(guesses), relative.names), lower.clip(0), lower)
        parameters = Unknowns(scope.parameters, lower, upper, fields) if guesses else None
        columns = file.observations.columns
        if columns is not None and len(columns) != observe.outputs:
            raise InputError(
                f"observations.columns: it names {len(columns)} column(s), but the model gives "
                f"{observe.outputs} value(s). H needs one row for each column.",
                code="bad-shape",
            )
        with place("filter.kind"):
            checks.choice(file.filter.kind, "filter", KINDS)
        of_states, of_sensors, localisation = locate(file, layout, observe.outputs, observed, scope)
        # A matrix G takes Q's rows away from the variables.
        places = {"Q": of_states if file.model.G is None and not file.model.noisy else None, "R": of_sensors}
        errors = (size if G is None else G.size) + len(file.model.noisy or ())
        return cls(
            origin=origin,
            model=model,
            observe=observe,
            observations=file.observations,
            prior_mean=None if mean is None else vector(mean, size, "prior.mean"),
            prior_cov=None if cov is None else covariance(cov, size, "prior.cov", grid, of_states),
            Q=build_covariance(file.Q, errors, "Q", grid, places["Q"]),
            R=point_covariance(file.R, of_sensors, points.types)
            if points and of_sensors
            else build_covariance(file.R, observe.outputs, "R", None, of_sensors),
            filter=file.filter,
            localisation=localisation,
            places=places,
            files=code.files,
            G=G,
            errors=points.errors if points else reported_errors(file.observations, observe.outputs, scope),
            periods=None if periods is None else vector(periods, observe.outputs, "observations.periods"),
            logged=logged_sensors(file.observations, observe.outputs),
            relative=relative.at(scope.parameters) if relative else None,
            runs=known.runs if known else None,
            stationary=_stationary(file, model, parameters, known)
            if file.prior.kind == "stationary"
            else None,
            parameters=parameters,
            grid=grid,
            variational=_variational(file.filter, size, of_states),
            extensions=_extensions(file, known),
        )

    def require_prior(self) -> None:
        """A prior is whole, or absent (diffuse) from a linear system."""
        if (self.prior_mean is None) != (self.prior_cov is None):
            raise InputError("prior: give both `mean` and `cov`.", code="missing")
        if self.prior_cov is None and (not (self.model.linear and self.observe.linear)):
            raise InputError(
                "prior: a nonlinear model or observation operator needs `mean` and `cov`.", code="missing"
            )

    def problem(self, observations: np.ndarray) -> Problem:
        """The problem for these rows (NaN or masked = missing). A missing `initial` is scaled from them."""
        values: np.ndarray = np.ma.filled(np.ma.asarray(observations, dtype=float), np.nan)
        values = values[:, None] if values.ndim == 1 else values
        sensors = self.observe.outputs
        if values.ndim != 2 or values.shape[1] != sensors:
            raise InputError(
                f"{self.origin}: the model gives {sensors} observed value(s) a step, but the observations "
                f"have shape {values.shape}. Each row is a step; H needs one row for each column, or choose "
                "columns with observations.columns.",
                code="bad-shape",
            )
        Q0, R0 = self.Q.initial, self.R.initial
        if Q0 is None or R0 is None:
            units = (spec.first_guess(np.ones(spec.structure.size)) for spec in (self.Q, self.R))
            q, r = data_scales(self.assemble(values, next(units), next(units)))
            guessed = self.assemble(values, self.Q.first_guess(q), self.R.first_guess(r))
            return guessed.replace(stated=self.Q.stated and self.R.stated)
        return self.assemble(values, Q0, R0)

    def assemble(
        self, observations: np.ndarray, Q0: Symmetric, R0: Symmetric, drifts: bool = False
    ) -> Problem:
        """The problem with these observations and first guesses."""
        sensors = self.places["R"]
        with place(self.origin):
            problem = Problem(
                model=self.model,
                observe=self.observe,
                observations=np.ascontiguousarray(observations),
                prior_mean=np.zeros(self.model.inputs) if self.prior_mean is None else self.prior_mean,
                prior_cov=self.prior_cov,
                Q0=Q0,
                R0=R0,
                Q_structure=self.Q.structure,
                R_structure=self.R.structure,
                members=self.filter.members,
                localisation=self.localisation,
                filter=self.filter.kind,
                inflation=self.filter.inflation,
                budget=self.filter.budget,
                drifts=drifts,
                G=self.G,
                errors=self.errors,
                periods=self.periods,
                logged=self.logged,
                runs=self.runs,
                stationary=self.stationary,
                parameters=self.parameters,
                variational=self.variational,
                extensions=self.extensions,
                sites=sensors.sites if sensors else None,
            )
            # A relative error needs a predicted value from the first row on, and a diffuse prior gives none.
            return (
                problem
                if self.relative is None
                else with_proper_prior(problem).replace(relative=self.relative)
            )


def _prior_mean(value: Any, scope: Scope) -> Entries | None:
    entries = None if value is None else Entries.of(value, "prior.mean")
    for name in entries.names if entries else ():
        if name not in scope.parameters:
            raise InputError(f"prior.mean: {name!r} is neither a number nor in [parameters].")
        scope.take(name, "prior.mean")
    return entries


def _stationary(
    file: ModelFile, model: Operator, parameters: Unknowns | None, known: Known | None
) -> np.ndarray:
    if file.prior.mean is not None or file.prior.cov is not None or not model.linear:
        raise InputError(
            'prior: kind "stationary" is for a linear model, and takes neither `mean` nor `cov`.'
        )
    origin, row = np.zeros(model.inputs), 0 if known is None else known.first_step
    F = nudged = model.jacobian(origin, row)
    if parameters:  # one whose first guess is zero links variables too
        nearby = {name: value or 1e-100 for name, value in parameters.values.items()}
        nudged = parameters.build(nearby)["model"].jacobian(origin, row)
    if not (stable := stable_variables(F, nudged != 0)).any():
        raise InputError(
            'prior.kind: no variable is stable, at the starting values, so none is "stationary".',
            code="conflict",
        )
    return stable


def _variational(table: FilterTable, size: int, places: Places | None) -> dict[str, Any]:
    given = {
        key: value for key in Variational.__dataclass_fields__ if (value := getattr(table, key)) is not None
    }
    return given | ({"B": covariance(table.B, size, "filter.B", None, places)} if "B" in given else {})


def _extensions(file: ModelFile, known: Known | None) -> dict[str, bool]:
    wishes = file.extensions.model_dump(exclude_none=True) if file.extensions else {}
    points = known and known.points
    for name in ("sensor_bias", "R_memory", "cross") if points else ():  # these take a column for a sensor
        if wishes.setdefault(name, False):
            raise InputError(f"extensions.{name}: it does not go with point observations.", code="conflict")
    for name in ("bias", "R_memory") if known and known.held.any() else ():  # these take a row for a step
        if wishes.setdefault(name, False):
            raise InputError(
                f"extensions.{name}: it does not go with several readings at one time.", code="conflict"
            )
    return wishes
