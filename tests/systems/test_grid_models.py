"""Recorded numbers are those of DAPPER's set-ups KS/bocquet2019 and LA/raanes2015."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.linalg import solve_discrete_are

import qrbench
from qrbench import Advection, Interpolation, KuramotoSivashinsky, ShallowWater
from qrbench.assimilation.filters.cycle import run
from qrbench.assimilation.filters.filter import Filter
from qrbench.numerics.grid import Grid
from refusals import refused


def free_run(model, start, steps):
    return model.trajectory(start, np.zeros((steps, model.inputs)))


def cosine_profile():
    x = 2 * np.pi * np.arange(1, 129) / 128
    return np.cos(x) * (1 + np.sin(x))


def test_ks_gives_the_check_values():
    u = free_run(KuramotoSivashinsky(), cosine_profile(), 20)[-1]
    assert_allclose([u[0], u[63], np.sqrt(np.mean(u**2))], [0.621423, -0.587948, 0.846282], atol=1e-6)


@pytest.mark.parametrize("size", [30, 35])
def test_ks_solves_its_equation_at_any_size(size):
    k, x = 2 * np.pi * np.fft.rfftfreq(size, 22 / size), 2 * np.pi * np.arange(size) / size

    def slope(_, u):
        return np.fft.irfft((k**2 - k**4) * np.fft.rfft(u) - 0.5j * k * np.fft.rfft(u**2), size)

    u = 0.3 + np.sin(x) + 0.5 * np.cos(3 * x + 1)
    exact = solve_ivp(slope, (0, 0.02), u, rtol=1e-11, atol=1e-12).y[:, -1]
    assert_allclose(KuramotoSivashinsky(size, 0.02, 22)(u), exact, atol=1e-7)


def test_ks_is_filtered_to_the_recorded_score():
    """A square-root filter of 20 members, anomalies inflated by 1.03: 0.115. Interpolation gets 0.5."""
    model, rng = KuramotoSivashinsky(), np.random.default_rng(1)
    model.factors[64, :2] = 1.0  # DAPPER leaves the shortest wave undamped, which adds 5% to the error
    truth = free_run(model, cosine_profile(), 2300)[300:]
    y = truth + rng.normal(size=truth.shape)
    y[::2] = np.nan
    fixed = qrbench.Fixed(np.zeros((128, 128))), qrbench.Fixed(np.eye(128))
    problem = qrbench.Problem(
        model, qrbench.Selection(128, range(128)), y, truth[0], 1e-3, 0.0, 1.0, *fixed,
        members=20, filter="etkf", inflation=1.03**2, keep_states=True,
    )  # fmt: skip
    f = Filter(problem, rng)
    f.rotate = True
    run(f)
    errors = np.sqrt(np.mean((f.record.means - truth) ** 2, axis=1))
    assert errors[401::2].mean() == pytest.approx(0.115, abs=0.008)


def test_advection_has_the_exact_kalman_errors():
    angles = 2 * np.pi * np.outer(np.arange(1000), np.arange(1, 26)) / 1000
    waves = np.c_[np.cos(angles), np.sin(angles)] / np.sqrt(500)
    step, H, q = waves.T @ Advection()(waves), waves[::25], 0.01 * 1000 / 50
    powers = [np.linalg.matrix_power(step, j) for j in range(6)]
    Pf = solve_discrete_are(powers[5].T, H.T, q * sum(F @ F.T for F in powers[:5]), 0.01 * np.eye(40))
    Pa = Pf - Pf @ H.T @ np.linalg.solve(H @ Pf @ H.T + 0.01 * np.eye(40), H @ Pf)
    assert_allclose(np.sqrt([np.trace(Pf) / 1000, np.trace(Pa) / 1000]), [0.256441, 0.154755], atol=1e-6)


@pytest.mark.parametrize(
    ("speed", "moved"), [(1, [0, 4, 0, 0]), (-1, [0, 0, 0, 4]), (2.25, [0, 0, 3, 1]), (-0.25, [3, 0, 0, 1])]
)
def test_advection_moves_towards_higher_indices(speed, moved):
    assert_allclose(Advection(4, speed, 0.5)([8, 0, 0, 0]), moved)


def eddies(shape):
    noise = np.fft.fft2(np.random.default_rng(0).normal(size=(3, *shape)))
    noise *= np.hypot(np.fft.fftfreq(shape[0])[:, None], np.fft.fftfreq(shape[1])) < 0.2
    fields = np.fft.ifft2(noise).real
    return (fields / fields.std() * np.reshape([40, 0.5, 0.5], (3, 1, 1))).ravel()


def test_shallow_water_conserves_mass_and_energy():
    model = ShallowWater((12, 16), dt=200, drag=0, viscosity=0)
    h, u, v = free_run(model, eddies((12, 16)), 500).reshape(500, 3, -1).swapaxes(0, 1)
    quadratic = (400 * (u**2 + v**2) + 0.02 * h**2).sum(axis=1)
    energy = quadratic + (h * (u**2 + v**2)).sum(axis=1)
    assert np.ptp(h.sum(axis=1)) < 1e-9
    assert np.ptp(energy) < 1e-8 * energy[0] and np.ptp(quadratic) > 1e-3 * energy[0]


@pytest.mark.parametrize("branch", [-1, 0, 1], ids=["backward", "geostrophic", "forward"])
def test_small_waves_of_shallow_water_are_poincare_waves_or_steady(branch):
    model = ShallowWater((10, 14), dt=500, drag=1e-6, viscosity=300)
    y, x = np.indices((10, 14))
    turns = 2 * np.pi * np.array([2 / 14, 1 / 10])
    kx, ky = np.sin(turns) / 25e3
    f, omega = 5e-5, branch * np.sqrt(5e-5**2 + 8 * (kx**2 + ky**2))
    currents = 0.02 * np.array([omega * kx + 1j * f * ky, omega * ky - 1j * f * kx]) / (omega**2 - f**2)
    wave = 1e-5 * np.multiply.outer([1, *currents], np.exp(1j * (turns[0] * x + turns[1] * y))).ravel()
    decay = 1e-6 + 300 * (2 - 2 * np.cos(turns)).sum() / 25e3**2
    expected = wave * np.exp(-(1j * omega + decay) * 500 * 100)
    assert_allclose((free_run(model, wave.real, 100)[-1] - expected.real) / abs(wave), 0, atol=1e-5)


def test_the_wind_drives_a_jet():
    """Without rotation, drag alone balances it."""
    model = ShallowWater((8, 3), coriolis=0, drag=2e-5, viscosity=0, wind=1e-9)
    u = free_run(model, np.zeros(72), 100)[-1].reshape(3, 8, 3)[1]
    assert_allclose(u[:, 0], 5e-5 * np.sin(2 * np.pi * np.arange(8) / 8), atol=1e-10)


@pytest.mark.parametrize(
    ("model", "x"),
    [
        (KuramotoSivashinsky(18, 0.5, 22), np.sin(np.arange(18.0))),
        (ShallowWater((6, 7), wind=1e-6), eddies((6, 7))),
        (ShallowWater((3, 3)), np.sin(np.arange(27.0))),
    ],
)
def test_the_tangent_linear_is_exact_and_members_do_not_mix(model, x):
    steps = 1e-5 * np.eye(model.inputs)
    ahead, behind = model(x[:, None] + steps), model(x[:, None] - steps)
    assert_allclose(model.jacobian(x), (ahead - behind) / 2e-5, atol=1e-7, rtol=1e-7)
    assert_allclose(ahead[:, 5], model(x + steps[5]), atol=1e-12)


def test_an_unstable_step_of_shallow_water_is_refused():
    with refused(None, "20000", "16703"):
        ShallowWater(dt=20000)


def test_sensors_interpolate_their_own_field_in_their_own_row():
    grid = Grid((3, 4), (False, True), ["a", "b"])
    y, x = grid.positions.T
    state = 10 * y + x + 100 * (np.arange(24) >= 12)
    positions = [[[0.5, 1.25], [2, -0.5]], [[np.nan, 0], [1, 2]]]
    sensors = Interpolation(grid, positions, ["a", "b"])
    for row, expected in enumerate([[6.25, 121.5], [0, 112]]):
        assert_allclose(sensors(state, row), expected)
        assert_allclose(sensors.sparse_at(row) @ state, expected)
        assert_allclose(sensors.jacobian(state, row) @ state, expected)
    with refused(None, "2.1", "0.0", "step 1"):
        Interpolation(grid, [[0, 0], [2.1, 0]])


def test_the_advection_scenario_states_its_exact_error():
    scenario = qrbench.scenarios()["advection"]
    twin, variances = scenario.simulate(1, 0), []
    F, H, Q, R = twin.problem.model.sparse, twin.problem.observe.sparse, twin.Q.dense(), twin.R.dense()
    P = twin.problem.prior_cov.dense()
    for step in range(60):
        P = F @ (F @ P).T + Q
        if not np.isnan(twin.problem.observations[step, 0]):
            P -= (H @ P).T @ np.linalg.solve(H @ (H @ P).T + R, H @ P)
        variances.append(P.diagonal().mean())
    assert f"RMSE of {np.sqrt(np.mean(variances[-5:])):.3f} " in scenario.description
