"""One replicate of a scenario: a truth, its observations, and the problem that methods get."""

import hashlib
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import circulant

from qrbench.assimilation.extension import Extension, checked_extension
from qrbench.errors import InputError, NoCovarianceError
from qrbench.files.model_file import Known, ModelSource, ModelSpec
from qrbench.files.model_file.additions import keys_for_real_data
from qrbench.files.model_file.functions import Code
from qrbench.files.model_file.matrices import covariance, require_dense, vector
from qrbench.files.model_file.schema import place
from qrbench.numerics.covariance import Symmetric
from qrbench.suite.scenario.guesses import drawn_guess, draws_of
from qrbench.suite.scenario.process import FEATURES, ErrorProcess, Setup, Truth, build_process
from qrbench.suite.scenario.rows import after, check_names, make_rows
from qrbench.suite.scenario.sampling import Sampling, applied
from qrbench.suite.scenario.schema import ScenarioFile
from qrbench.systems.problem import Problem
from qrbench.systems.stationary import stationary

MAX_VALUES = 50_000_000  # rows times variables, 400 MB an array
CLIMATOLOGY_STEPS = 5000  # Dreano et al. (2017), section 3.1
SPIN_UP = 1000
BLOWN_UP = "truth-blew-up"
_DRAWN_FROM = ("given", "stationary")  # the priors of which the truth's start is a draw


@dataclass(frozen=True)
class Twin:
    """Rows are model steps. Only `problem` may reach a method."""

    problem: Problem
    test_observations: np.ndarray
    truth: np.ndarray  # training rows, then test rows
    Q: Symmetric  # the references: time means over the training window where they drift
    R: Symmetric
    Q_scale: np.ndarray | None  # row by row, the factors on those references
    R_scale: np.ndarray | None
    gaussian: bool  # the errors are as the filter assumes
    parameters: dict[str, float] | None = None  # their true values; `problem` holds the first guesses
    known: Known | None = None  # the times, columns and runs of both windows
    fields: int = 1  # of the state, which may be in unlike units
    extension: Extension | None = None  # how the errors depart from white Gaussian ones, if that is known
    factors: dict[str, Any] = field(default_factory=dict)  # what was drawn, if the system was

    @cached_property
    def units(self) -> np.ndarray | float:
        """Those of the state scores: with several fields, each one's spread about its time mean."""
        if self.fields == 1:
            return 1.0
        spreads = np.sqrt(self.truth.var(axis=0).reshape(self.fields, -1).mean(axis=1))
        return np.where(spreads > 0, spreads, 1.0).repeat(self.problem.n // self.fields)

    @property
    def both_windows(self) -> Problem:
        rows = np.concatenate([self.problem.observations, self.test_observations])
        return self.problem.replace(observations=rows)


@dataclass(frozen=True)
class Simulator:
    """A scenario file with its matrices and code checked and built."""

    name: str
    file: ScenarioFile
    spec: ModelSpec
    process: ErrorProcess
    Q: Symmetric
    R: Symmetric
    start: np.ndarray | None
    spin_up: int
    sampling: Sampling
    code: Code

    @classmethod
    def build(cls, name: str, file: ScenarioFile, origin: str, code: Code) -> "Simulator":
        truth, windows, strength = file.truth, file.windows, file.factors.true_q
        for key in keys_for_real_data(file):
            raise InputError(f"{key}: this is for real observations, not a simulated truth.", code="conflict")
        spin_up = 0 if file.prior.kind in _DRAWN_FROM else SPIN_UP
        spin_up = spin_up if windows.spin_up is None else windows.spin_up
        if truth.run_length and (spin_up or file.prior.kind not in _DRAWN_FROM):
            raise InputError(
                'truth.run_length: runs start from a "given" or "stationary" prior, with no spin-up.'
            )
        rows = spin_up + windows.training + windows.test
        _check_size(rows, 1)
        check_names(truth, ModelSource(file, origin, code))
        known = after(make_rows(truth, code, spin_up, rows - spin_up, name), spin_up)
        spec = ModelSpec.build(file, origin, code, known)
        size, sensors = spec.model.inputs, spec.observe.outputs
        process = build_process(truth.errors, code)
        with place("truth.errors"):
            process.check(spec.model, sensors, strength)
            _check_features(process, spec)
        if truth.Q is None and process.needs_Q:
            raise InputError("truth.Q: this is required.")
        Q = covariance(
            0.0 if truth.Q is None else truth.Q, spec.Q.structure.size, "truth.Q", spec.grid, spec.places["Q"]
        ).scaled(strength)
        R = covariance(truth.R, sensors, "truth.R", None, spec.places["R"])
        _check_prior(file, spec)
        _check_size(rows, max(size, sensors))
        _at_truth(spec, file)
        sampling = Sampling.of(file, sensors)
        start = None if truth.start is None else vector(truth.start, size, "truth.start")
        return cls(name, file, spec, process, Q, R, start, spin_up, sampling, code)

    def simulate(self, seed: int, replicate: int) -> Twin:
        """Each source of chance has its own stream, so a sweep changes only what it names."""
        file, training = self.file, self.file.windows.training
        start_rng, model_rng, observation_rng, gap_rng, prior_rng = streams(seed, self.name, replicate)
        with place(self.spec.origin), np.errstate(all="ignore"):
            rows, label = training + file.windows.test, f"{int(seed)}/{int(replicate)}/{self.name}"
            every_row = make_rows(file.truth, self.code, self.spin_up, rows, label)
            known = after(every_row, self.spin_up)
            spec = self._spec_on(known)
            true = _at_truth(spec, file)
            spun = _at_truth(self._spec_on(every_row), file) if self.spin_up else true
            setup = Setup(
                model=spun.model,
                start=self._start(spun, start_rng),
                steps=self.spin_up + rows,
                spin_up=self.spin_up,
                training=training,
                Q=self.Q,
                R=self.R,
                strength=file.factors.true_q,
                model_rng=model_rng,
                observation_rng=observation_rng,
                G=spun.G,
                restarts={int(k): self._start(true, start_rng) for k in np.flatnonzero(~known.stepped)[1:]},
            )
            made = self.process.simulate(setup)
            self._check(made, setup)
            states = _frozen(made.states[self.spin_up :])
            errors = made.observation_errors[self.spin_up :]
            observations = self.sampling.observe(true, states, errors, gap_rng)
            reference = self._measure_Q(true, states, known) if made.Q is None else made.Q
            Q, Q_scale = self._time_mean(reference, made.Q_scale)
            R, R_scale = self._time_mean(self.R, made.R_scale)
            spec = self._with_prior(spec, states[0], prior_rng)
            Q0, R0 = self._first_guesses(Q, R, seed, replicate)
        # A fixed structure holds its first guess, which a factor may have moved.
        spec = replace(spec, Q=spec.Q.holding(Q0), R=spec.R.holding(R0))
        problem = spec.assemble(_frozen(observations[:training]), Q0, R0, self.process.drifts)
        test = _frozen(observations[training:])
        gaussian, parameters = self.process.gaussian, file.truth.parameters
        fields = len(spec.grid.fields) if spec.grid and spec.grid.size == problem.n else 1
        with place("truth.errors"):
            extension = made.extension and checked_extension(made.extension, problem)
        return Twin(
            problem, test, states, Q, R, Q_scale, R_scale, gaussian, parameters, known, fields, extension
        )

    def _spec_on(self, known: Known) -> ModelSpec:
        """The system on these rows, with its parameters at their first guesses."""
        spec = self.spec
        spans = spec.model.span, spec.observe.span, spec.G and spec.G.span, spec.errors
        if all(span is None for span in spans):
            return spec
        return ModelSpec.build(self.file, spec.origin, self.code, known)

    def _centre(self, spec: ModelSpec) -> np.ndarray:
        for state in (self.start, spec.prior_mean):
            if state is not None:
                return state
        return np.full(spec.model.inputs, 0.0 if spec.model.linear else 1.0)

    def _start(self, true: ModelSpec, rng: np.random.Generator) -> np.ndarray:
        centre = self._centre(true)
        if true.stationary is not None:
            return np.where(true.stationary, self._stationary_draw(true, true.stationary, rng), centre)
        if self.file.prior.kind == "near-truth" and true.prior_cov and true.prior_cov.operator:
            return centre + true.prior_cov.sample(rng, 1)[:, 0]  # in each field's own units
        if self.file.prior.kind != "given":
            return centre + rng.standard_normal(len(centre))
        if self.start is None and true.prior_cov is not None:
            return centre + true.prior_cov.sample(rng, 1)[:, 0]
        return centre.copy()

    def _stationary_draw(self, true: ModelSpec, stable: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        zero = np.zeros(len(stable))
        terms = np.eye(len(zero))[None] if true.G is None else true.G.at(1)
        try:
            mean, terms = stationary(true.model.jacobian(zero, 1), true.model(zero, 1), terms, stable)
        except NoCovarianceError as error:
            raise InputError(f"truth.parameters: {error}") from None
        return mean + np.einsum("tve,et->v", terms, self.Q.sample(rng, len(terms)))

    def _check(self, made: Truth, setup: Setup) -> None:
        shapes = np.shape(made.states), np.shape(made.observation_errors)
        wanted = (setup.steps, len(setup.start)), (setup.steps, self.R.size)
        if shapes != wanted:
            raise InputError(
                f"truth.errors: states and observation errors have shapes {shapes}, not {wanted}."
            )
        sound = (np.abs(made.states) < 1e100).all(axis=1)
        if not sound.all():
            raise InputError(
                f"truth: it blew up or became NaN at step {sound.argmin()}. The model is unstable with this "
                "time step and this model error.",
                code=BLOWN_UP,
            )

    def _measure_Q(self, true: ModelSpec, states: np.ndarray, known: Known) -> Symmetric:
        """The moment of x(k) - f(x(k-1)) about zero: a filter has no other way to allow for a bias."""
        size, rows = self.Q.size, np.flatnonzero(known.stepped[: self.file.windows.training])
        if true.G is not None:
            raise InputError(
                f"truth.errors: Q cannot be measured for {FEATURES['G']}. Return it in the Truth."
            )
        require_dense(size, "truth.errors (measuring the reference Q)")
        errors = states[rows].T - applied(true.model, states[rows - 1], rows)
        moment = errors @ errors.T / len(rows)
        if self.file.truth.homogeneous:
            moment = circulant([np.roll(moment, -shift, axis=1).diagonal().mean() for shift in range(size)])
        return Symmetric.of((moment + moment.T) / 2, size)

    def _time_mean(self, matrix: Symmetric, scale: np.ndarray | None) -> tuple[Symmetric, np.ndarray | None]:
        if scale is None:
            return matrix, None
        scale = scale[self.spin_up :]
        mean = float(scale[: self.file.windows.training].mean())
        return matrix.scaled(mean), _frozen(scale / mean)

    def _with_prior(self, spec: ModelSpec, first: np.ndarray, rng: np.random.Generator) -> ModelSpec:
        if self.file.prior.kind == "climatology":
            return replace(spec, prior_mean=self._climatology[0], prior_cov=self._climatology[1])
        if self.file.prior.kind == "near-truth" and spec.prior_cov is not None:
            return replace(spec, prior_mean=_frozen(first + spec.prior_cov.sample(rng, 1)[:, 0]))
        return spec

    @cached_property
    def _climatology(self) -> tuple[np.ndarray, Symmetric]:
        """The mean and covariance of a free run, which knows nothing of the truth or of Q."""
        size, steps = self.spec.model.inputs, SPIN_UP + CLIMATOLOGY_STEPS
        spec = self._spec_on(make_rows(self.file.truth, self.code, 0, steps + 1, "climatology"))
        start = self._centre(spec) + streams(0, "climatology", 0)[0].standard_normal(size)
        run = spec.model.trajectory(start, np.zeros((steps, size)))[SPIN_UP:]
        if not (np.isfinite(run).all() and (run.std(axis=0) > 1e-8).any()):
            raise InputError('prior.kind: a free run of the model dies out or blows up. Use kind = "given".')
        return _frozen(run.mean(axis=0)), Symmetric.of(np.atleast_2d(np.cov(run.T)), size)

    def _first_guesses(
        self, Q: Symmetric, R: Symmetric, seed: int, replicate: int
    ) -> tuple[Symmetric, Symmetric]:
        """Drawn, or else wrong in opposite directions: the filter's gain depends on the ratio."""
        guesses, draws = [], draws_of(seed, self.name, replicate)
        for key, spec, true, wrong in (("Q", self.spec.Q, Q, 4.0), ("R", self.spec.R, R, 0.25)):
            variance = float(true.diagonal().mean())
            if spec.initial is None and variance == 0:
                raise InputError(f"{key}.initial: this is required when the true {key} is zero.")
            if self.file.factors.drawn:
                guesses.append(drawn_guess(spec, true, draws[key], key))
            else:
                guesses.append(spec.first_guess(np.full(true.size, wrong * variance)))
        factors = self.file.factors
        return guesses[0].scaled(factors.first_guess), guesses[1].scaled(factors.first_guess_r)


def _at_truth(spec: ModelSpec, file: ScenarioFile) -> ModelSpec:
    """With the true values of its parameters."""
    if spec.parameters is None:
        return spec
    values = file.truth.parameters or {}
    for name, lower, upper in zip(spec.parameters.values, spec.parameters.lower, spec.parameters.upper):
        if not lower <= values[name] <= upper:
            raise InputError(f"truth.parameters.{name}: it lies outside the bounds in [parameters].")
    return replace(spec, **spec.parameters.build(values))


def _check_size(rows: int, variables: int) -> None:
    if rows * variables > MAX_VALUES:
        raise InputError(
            f"windows: {rows} steps of {variables} variables pass the limit of {MAX_VALUES:,} values."
        )


def _check_features(process: ErrorProcess, spec: ModelSpec) -> None:
    for feature, value in {"varying": spec.model.span, "G": spec.G, "runs": spec.runs}.items():
        if value is not None and feature not in process.handles:
            raise InputError(
                f"the process {getattr(process, 'name', type(process).__name__)} is not made for "
                f"{FEATURES[feature]}: its `handles` lacks {feature!r}."
            )


def _check_prior(file: ScenarioFile, spec: ModelSpec) -> None:
    kind, has_mean, has_cov = file.prior.kind, spec.prior_mean is not None, spec.prior_cov is not None
    if kind == "given":
        spec.require_prior()
    elif kind == "near-truth" and (has_mean or not has_cov):
        raise InputError('prior: kind "near-truth" takes `cov` and no `mean`.')
    elif kind == "climatology":
        if has_mean or has_cov:
            raise InputError('prior: kind "climatology" takes neither `mean` nor `cov`.')
        require_dense(spec.model.inputs, "prior.kind")


def streams(seed: int, name: str, replicate: int) -> list[np.random.Generator]:
    digest = hashlib.sha256(f"truth/{int(seed)}/{int(replicate)}/{name}".encode()).digest()
    return [np.random.default_rng(child) for child in np.random.SeedSequence(int.from_bytes(digest)).spawn(5)]


def _frozen(array: np.ndarray) -> np.ndarray:
    """A read-only copy: twins are shared between cells, and a view would lead back to other rows."""
    copy = np.array(array, dtype=float, order="C")
    copy.flags.writeable = False
    return copy
