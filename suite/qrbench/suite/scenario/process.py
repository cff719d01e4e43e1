"""What an error process is, and how one is found by name."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache
from importlib.metadata import entry_points
from typing import Any, ClassVar

import numpy as np

from qrbench.assimilation.extension import Extension
from qrbench.errors import InputError, unknown_name
from qrbench.files.model_file.functions import Code
from qrbench.files.model_file.schema import Table, validate
from qrbench.numerics.covariance import Symmetric
from qrbench.numerics.covariance.distance import sample_rows
from qrbench.systems.noise import Noise
from qrbench.systems.operators import Operator

FEATURES = {
    "varying": "a model that varies in time",
    "G": "model error that enters by G, or per unit of time",
    "runs": "several runs",
}


@dataclass(frozen=True)
class Setup:
    """What a process starts from. It makes `steps` rows, of which the first `spin_up` are thrown away."""

    model: Operator
    start: np.ndarray
    steps: int
    spin_up: int
    training: int
    Q: Symmetric  # already multiplied by `strength`; zero if the file gives none
    R: Symmetric
    strength: float  # the factor on the model error's variance that a sweep of `true_q` asks for
    model_rng: np.random.Generator
    observation_rng: np.random.Generator
    G: Noise | None = None
    restarts: dict[int, np.ndarray] = field(default_factory=dict)  # by row, where each later run starts

    def model_noise(self) -> np.ndarray:
        """What draws from N(0, Q) add to the state, one row for each step after the first."""
        if self.G is None:
            return np.ascontiguousarray(self.Q.sample(self.model_rng, self.steps - 1).T)
        draws = self.Q.sample(self.model_rng, (self.steps - 1) * self.G.each).T
        by_row = draws.reshape(self.steps - 1, self.G.each, self.Q.size)
        return np.array([np.einsum("tve,te->v", self.G.at(k), each) for k, each in enumerate(by_row, 1)])

    def observation_noise(self) -> np.ndarray:
        """Draws from N(0, R), one row for each step."""
        return np.ascontiguousarray(sample_rows(self.R, self.observation_rng, self.steps).T)

    def run(self, noise: np.ndarray, model: Operator | None = None) -> np.ndarray:
        """The start, then x(k) = f(x(k-1)) + noise[k-1], except where a run starts."""
        starts, parts = {0: self.start} | self.restarts, []
        for (row, start), stop in zip(starts.items(), [*self.restarts, len(noise) + 1]):
            parts += [start, (model or self.model).trajectory(start, noise[row : stop - 1], row)]
        return np.vstack(parts)


@dataclass(frozen=True)
class Truth:
    """What an `ErrorProcess` makes, for all `setup.steps` time steps.

    Parameters
    ----------
    states : array of shape (time step, variable)
        The true states.
    observation_errors : array of shape (time step, sensor)
        What is added to the true readings.
    Q
        The model error's covariance. Without it, the reference is measured from x(k) - f(x(k-1)).
    Q_scale, R_scale : array of shape (time step,), optional
        The factor on Q or R, where it drifts.
    extension
        All that the baseline `ideal` knows beyond the reference Q and R.
    """

    states: np.ndarray
    observation_errors: np.ndarray
    Q: Symmetric | None = None
    Q_scale: np.ndarray | None = None  # row by row, the factor on Q where it drifts
    R_scale: np.ndarray | None = None
    extension: Extension | None = None  # all that `ideal` knows beyond the references


class ErrorProcess(Table):
    """A way to make a truth. A subclass's fields are the keys of a scenario's `[truth.errors]`.

    Attributes
    ----------
    name : str
        By which a scenario names it, once it is installed.
    gaussian : bool
        Whether its errors are white, additive, Gaussian, unbiased, constant and independent.
    drifts, needs_Q : bool
        Whether its Q or R changes with time; whether the scenario must give a true Q.
    handles : tuple of str
        The systems that it takes beyond the plain one: "varying" in time, with "G", or with several "runs".
    """

    name: ClassVar[str]
    gaussian: ClassVar[bool] = False  # white, additive, Gaussian, unbiased, constant and independent
    drifts: ClassVar[bool] = False
    needs_Q: ClassVar[bool] = True
    handles: ClassVar[tuple[str, ...]] = ()  # those of FEATURES with which its truth is still right

    def check(self, model: Operator, sensors: int, strength: float) -> None:
        """Raise InputError if the process does not fit this system."""

    def simulate(self, setup: Setup) -> Truth:
        """Make the truth, as from `setup.run(setup.model_noise())` and `setup.observation_noise()`."""
        raise NotImplementedError


@cache
def processes() -> dict[str, type[ErrorProcess]]:
    """Every installed process. An entry point names a class, or a module that holds some."""
    found = {}
    for entry in entry_points(group="qrbench.error_processes"):
        loaded = entry.load()
        for item in [loaded] if isinstance(loaded, type) else vars(loaded).values():
            if _is_process(item) and hasattr(item, "name"):
                found[item.name] = item
    return found


def _is_process(item: Any) -> bool:
    return isinstance(item, type) and issubclass(item, ErrorProcess)


def build_process(table: Mapping[str, Any], code: Code) -> ErrorProcess:
    """The process that [truth.errors] names: an installed one, or "file.py:Class"."""
    settings = dict(table)
    name, key = str(settings.pop("process", "additive")), "truth.errors.process"
    process: Any = code.load(name, key) if ".py" in name else processes().get(name)
    if process is None:
        raise InputError(f"{key}: {unknown_name('error process', name, processes())}")
    if not _is_process(process):
        raise InputError(f"{key}: {name} is not a subclass of qrbench.ErrorProcess.")
    return validate(process, settings, "truth.errors")
