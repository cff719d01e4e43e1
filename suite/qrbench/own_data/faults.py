"""Say why a fit left the finite numbers."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from qrbench.assimilation.smoothers import smooth
from qrbench.errors import DivergedError, InputError, NotApplicableError
from qrbench.systems.operators import Function, Operator
from qrbench.systems.problem import Problem


@contextmanager
def explained(problem: Problem, origin: str, method: str) -> Iterator[None]:
    """Turn a divergence into an InputError that names the function at fault, if one is."""
    try:
        with np.errstate(all="ignore"):
            yield
    except (ArithmeticError, np.linalg.LinAlgError) as error:
        fault = _function_fault(problem)
        cause = fault or (
            f"{method} diverged ({error}). Check that the model is stable over one time step and suits the "
            "data, or try other starting values (Q.initial, R.initial), another filter or another method."
        )
        raise InputError(f"{origin}: {cause}", code="bad-function" if fault else "diverged") from None


def _function_fault(problem: Problem) -> str | None:
    """Filter again with the first guesses, this time looking at each value that a user's function returns."""
    if not isinstance(problem.model, Function) and not isinstance(problem.observe, Function):
        return None
    watched = problem.replace(
        model=_watched(problem.model, "the model"),
        observe=_watched(problem.observe, "the observation function"),
    )
    try:
        with np.errstate(all="ignore"):
            smooth(watched, problem.Q0, problem.R0)
    except InputError as error:
        return str(error.__cause__ if isinstance(error.__cause__, _NotFinite) else error)
    except (DivergedError, NotApplicableError):
        pass
    return None


class _NotFinite(Exception):
    pass


def _watched(operator: Operator, role: str) -> Operator:
    if not isinstance(operator, Function):
        return operator

    def watch(state: np.ndarray, derivative: bool = False) -> np.ndarray:
        operator.row = watched.row
        state = state[:, None] if operator.vectorised and not derivative else state
        value = operator.evaluate(state, derivative)
        if np.isfinite(state).all() and not np.isfinite(value).all():
            raise _NotFinite(
                f"{'the Jacobian of ' * derivative}{role} returned NaN or infinity at the state "
                f"{np.array2string(state.ravel(), precision=4, threshold=8)}. Errors can take a state "
                "outside its physical range: make the function defined there, "
                "for instance by clipping its input."
            )
        return value

    jacobian = None if operator.jacobian_function is None else lambda state: watch(state, derivative=True)
    watched = Function(watch, operator.inputs, operator.outputs, jacobian)
    watched.span = operator.span
    return watched
