"""Ctrl-C ends compiled code. A timer's signal stands in for it: no thread runs while a kernel does."""

import ctypes
import signal
from contextlib import contextmanager

import numba
import numpy as np
import pytest
from llvmlite import binding

import qrbench
from qrbench.assimilation.filters.analysis import analyse
from qrbench.assimilation.filters.cycle import forecast
from qrbench.assimilation.filters.filter import Filter
from qrbench.assimilation.smoothers.kalman.backward import backward_covariance, backward_mean
from qrbench.assimilation.smoothers.kalman.tape import Tape
from qrbench.numerics.compiled import Vector, kernel
from qrbench.systems.operators.function import Function
from qrbench.systems.operators.lorenz96 import Lorenz96

pytestmark = pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs a timer that sends a signal")


@contextmanager
def interrupted(after=0.01):
    """Counts processor time, so that a busy machine changes nothing."""
    previous = signal.signal(signal.SIGPROF, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            signal.setitimer(signal.ITIMER_PROF, after)
            yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, previous)


def long_filter(rows=2_000_000):
    problem = qrbench.scenarios()["ar1"].simulate(1).problem
    return Filter(problem.replace(observations=np.ones((rows, 1))), 1)


@kernel
def own_loop(f: Filter) -> None:
    while forecast(f):
        analyse(f)


@kernel
def forgiving_loop(f: Filter) -> None:
    for _ in range(len(f.observations)):
        try:  # noqa: SIM105
            forecast(f)
        except Exception:
            pass


@pytest.mark.parametrize("loop", [own_loop, forgiving_loop])
def test_a_users_own_kernel_stops_in_the_middle_and_runs_again(loop):
    loop(long_filter(5))
    f = long_filter()
    with interrupted():
        loop(f)
    assert 0 < f.time < len(f.observations) - 1
    f = long_filter(50)
    loop(f)
    assert f.time >= 49


@pytest.mark.parametrize("compiled", [False, True])
def test_a_trajectory_stops_in_the_middle(compiled):
    model = Function(numba.njit(lambda x: 0.5 * x), 4, 4) if compiled else Lorenz96(4)
    model.trajectory(np.ones(4), np.zeros((2, 4)))
    noise = np.zeros((4_000_000, 4))
    for after in 0.01 * 1.5 ** np.arange(12):  # until the signal comes after the noise has been copied
        model.evaluations = 0
        with interrupted(after):
            model.trajectory(np.ones(4), noise)
        if model.evaluations:
            break
    assert 0 < model.evaluations < len(noise)


def test_no_interrupt_is_lost_on_the_way_into_a_python_model():
    model = Function(lambda x: x, 1, 1)
    model(np.ones(1))
    noise = np.zeros((100_000, 1))
    for _ in range(100):
        with interrupted(0.001):
            model.trajectory(np.ones(1), noise)


def test_the_backward_sweeps_stop_in_the_middle():
    def sweeps(rows, n=30):
        ends = qrbench.Linear(np.eye(n)), qrbench.Linear(np.ones((1, n)))
        tape = Tape(
            qrbench.Problem(*ends, np.ones(rows), 0, 1, 1, 1, qrbench.Scalar(n), qrbench.Scalar(1)), False
        )
        tape.W[:], tape.z[:], tape.observed[:], tape.owner = 1, 1, True, np.arange(rows)
        r, u, total = np.zeros((rows, n)), np.full((rows, 1), np.nan), np.zeros((1, 1))
        none, N = np.empty((0, 0)), np.zeros((2, n, n))
        return (
            lambda: backward_mean(tape, 0, tape.z, r, u, none),
            lambda: backward_covariance(tape, N[0], N[1], total, none, none, none),
            u,
            total,
        )

    mean, covariance, _, total = sweeps(10)
    mean(), covariance()
    assert total[0, 0] == pytest.approx(10)
    mean, covariance, u, total = sweeps(300_000)
    with interrupted():
        mean()
    assert np.isnan(u[0, 0]) and not np.isnan(u[-1, 0])
    with interrupted():
        covariance()
    assert 0 < total[0, 0] < 299_000


@pytest.fixture
def foreground():
    """A shell starts a background job with Ctrl-C ignored."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


@kernel
def double(x: Vector) -> float:
    return 2 * x[0]


@kernel
def callee(x: Vector) -> float:
    return 2 * x[0]


@kernel
def caller(x: Vector) -> float:
    return callee(x) if len(x) else 0.0


@pytest.mark.usefixtures("foreground")
@pytest.mark.parametrize("called", [double, caller], ids=["from Python", "through a slot"])
def test_an_interrupt_that_llvm_would_swallow_ends_a_compilation(called, monkeypatch, recwarn):
    caller(np.ones(0))
    press = ctypes.CFUNCTYPE(None)(lambda: signal.raise_signal(signal.SIGINT))
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        for name in ("parse_assembly", "parse_bitcode"):  # to compile, and to load from the cache
            parse = getattr(binding, name)
            patch.setattr(binding, name, lambda *args, parse=parse: (press(), parse(*args))[1])
        called(np.ones(1))
    assert called(np.ones(1)) == 2
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    assert [str(warning.message) for warning in recwarn] == []
