"""The marks, and the papers' own forms against their formulas, written out densely."""

import inspect

import numpy as np
import pytest
from scipy import linalg

import qrbench
from linear_cases import F, H, Q, R, simulate
from qrbench import Diagonal, Full, Function, Linear, Lorenz63, Symmetric
from qrbench.toolkit import smoother
from qrbench_methods.lag._regression import regress
from refusals import refused
from skips import skipped


def run(name, problem, **settings):
    return qrbench.fit(qrbench.load_method(name).with_settings(settings), problem, 1)


def gap(estimate, Q, R):
    return max(abs(estimate.Q.dense() - Q).max(), abs(estimate.R.dense() - R).max())


def test_every_built_in_method_states_its_mark():
    for name, kind in qrbench.methods().items():
        if kind.family == "ours":
            assert kind.mark == "ours", name
        elif kind.__module__.startswith("qrbench_methods."):
            assert kind.mark in ("published", "improved"), name
            assert f'mark = "{kind.mark}"' in inspect.getsource(kind), f"{name} is marked only by default"


IMPROVED = {name: kind for name, kind in qrbench.methods().items() if kind.mark == "improved"}
PAIRED = [name for name in IMPROVED if f"{name}-published" in qrbench.methods()]


@pytest.mark.parametrize("name", IMPROVED)
def test_an_improved_method_has_a_published_form_or_a_reason(name):
    assert (name in PAIRED) != bool(IMPROVED[name].no_published_form)
    if name in PAIRED:
        form = qrbench.methods()[f"{name}-published"]
        assert (form.mark, form.core, form.no_published_form) == ("published", False, "")
    assert type("Mine", (IMPROVED[name],), {}).no_published_form == ""


def lorenz(steps, **fields):
    """Two of Lorenz-63's variables, seen at steps long enough to bend; Q and R start too small."""
    rng, model, H = np.random.default_rng(1000), Lorenz63(dt=0.05), np.eye(3)[:2]
    start = np.array([1.5, -1.5, 25.0])
    truth = np.vstack([start, model.trajectory(start, rng.normal(size=(steps - 1, 3)))])
    y = truth @ H.T + 2 * rng.normal(size=(steps, 2))
    structures = {"Q_structure": Diagonal(3), "R_structure": Diagonal(2)}
    return qrbench.Problem(model, Linear(H), y, start, 1.0, 0.5, 1.0, **structures | fields)


@pytest.mark.parametrize("name", PAIRED)
def test_a_published_form_gives_other_numbers_than_the_improved_one(name):
    problem = simulate(60)[0] if name == "ml-grid" else lorenz(120, filter="enkf", members=20)

    def numbers(method):
        own = qrbench.load_method(method).settings()
        found = run(method, problem, **{k: v for k, v in {"iterations": 9, "batch": 40}.items() if k in own})
        parts = found.Q, found.R, found.inflation, found.relaxation
        return np.concatenate([np.ravel(part) for part in parts if part is not None])

    assert abs(numbers(f"{name}-published") - numbers(name)).max() > 1e-3


def extended_filter(problem):
    """For each row: the step's Jacobian, and the forecast's and the analysis's mean and covariance."""
    Q, R, H = problem.Q0.dense(), problem.R0.dense(), problem.observe.matrix
    x, P, M = problem.prior_mean, problem.prior_cov.dense(), None
    for k, y in enumerate(problem.observations):
        if k:
            M = problem.model.jacobian(x)
            x, P = problem.model(x), M @ P @ M.T + Q
        K, forecast = P @ H.T @ np.linalg.inv(H @ P @ H.T + R), (x, P)
        x, P = x + K @ (y - H @ x), P - K @ H @ P
        yield M, *forecast, x, P


def test_em_eks_published_takes_the_step_of_eq_33():
    problem = lorenz(30, filter="ekf", Q_structure=Full(3))
    rows, moments = list(extended_filter(problem)), []
    x, P = rows[-1][3:]
    for (*_, analysis, Pa), (M, forecast, Pf, *_) in zip(rows[-2::-1], rows[:0:-1]):
        J = Pa @ M.T @ np.linalg.inv(Pf)
        before, P_before, lagged = analysis + J @ (x - forecast), Pa + J @ (P - Pf) @ J.T, M @ J @ P
        error = x - problem.model(before)
        moments.append(np.outer(error, error) + P + M @ P_before @ M.T - lagged - lagged.T)
        x, P = before, P_before
    published, improved = (run(name, problem, iterations=1).Q for name in ("em-eks-published", "em-eks"))
    assert abs(published.dense() - np.mean(moments, axis=0)).max() < 1e-9
    assert abs(improved.dense() - np.mean(moments, axis=0)).max() > 1e-3


def test_todling_published_is_the_mean_of_the_products_at_the_first_guesses():
    problem, _ = simulate(40, H=np.eye(3), R=np.diag([1.0, 0.5, 2.0]))
    Q0, R0, products = problem.Q0.dense(), problem.R0.dense(), []
    for y, (_, x, P, *_) in list(zip(problem.observations, extended_filter(problem)))[1:]:
        products.append(np.linalg.solve(P + R0, np.outer(y - x, y - x)))
    Q, R = (guess @ np.mean(products, axis=0) for guess in (Q0, R0))
    assert gap(run("todling-published", problem), (Q + Q.T) / 2, (R + R.T) / 2) < 1e-9


def test_ml_grid_published_takes_the_best_point_of_the_finest_grid_that_its_passes_allow():
    problem, _ = simulate(100, Q0=3 * Q, R0=R / 7)
    loglik, factors = smoother(problem).loglik, 10.0 ** np.linspace(-2, 2, 7)
    grid = [(problem.Q0.scaled(q), problem.R0.scaled(r)) for q in factors for r in factors]
    found = run("ml-grid-published", problem, iterations=60)
    assert gap(found, *max(grid, key=lambda point: loglik(*point))) < 1e-9
    assert (found.passes, found.converged) == (49, True)


@pytest.mark.parametrize("name", ["em-particle-published", "saem-cpf"])
def test_a_budget_too_small_for_one_sweep_of_all_particles_pays_for_many_of_fewer(name):
    problem, _ = simulate(40)
    assert run(name, problem.replace(budget=20)).passes >= 9


@pytest.mark.parametrize("members", [3, 9])
def test_the_regression_is_eq_5_where_the_members_span_the_state_and_else_keeps_the_tangent(members):
    rng = np.random.default_rng(1000)
    inputs, outputs, tangent = (rng.normal(size=shape) for shape in ((4, members), (2, members), (2, 4)))
    X, Y = (each - each.mean(axis=1, keepdims=True) for each in (inputs, outputs))
    units = X.std(axis=1)
    expected = tangent + (Y - tangent @ X) @ np.linalg.pinv(X / units[:, None], 1e-9) / units
    regress(inputs, outputs, Symmetric.of(np.ones((4, 4))), tangent)
    np.testing.assert_allclose(tangent, Y @ np.linalg.pinv(X) if members > 4 else expected, atol=1e-5)


@pytest.mark.parametrize("name", ["berry-sauer-published", "zhen-harlim-published"])
def test_a_regression_on_the_members_finds_linear_operators_given_as_functions(name):
    problem = simulate(100)[0].replace(filter="enkf", members=20)
    hidden = problem.replace(model=Function(F.__matmul__, 3, 3), observe=Function(H.__matmul__, 3, 2))
    expected = run(name, problem)
    assert gap(run(name, hidden), expected.Q, expected.R) < 1e-4


@pytest.mark.parametrize(("members", "regressed"), [(7, False), (8, True)])
def test_too_few_members_are_not_regressed_on(members, regressed):
    problem = lorenz(60, filter="enkf", members=members)
    improved = run("zhen-harlim", problem)
    assert (gap(run("zhen-harlim-published", problem), improved.Q, improved.R) > 0) == regressed


def steady_als(problem, window):
    """A diagonal Q and a full R, from the innovations at the first guess's steady gain."""
    Q0, R0 = problem.Q0.dense(), problem.R0.dense()
    P = linalg.solve_discrete_are(F.T, H.T, Q0, R0)
    V = F @ P @ H.T @ np.linalg.inv(H @ P @ H.T + R0)
    U, x, d = F - V @ H, problem.prior_mean, []
    for y in problem.observations:
        d.append(y - H @ x)
        x = F @ x + V @ d[-1]
    d, start = np.array(d), window + 2  # the method's first cycle with equations
    sample = np.ravel([d[start:].T @ d[start - lag : len(d) - lag] for lag in range(window)]) / len(d[start:])

    def expected(cells):
        Q, R = np.diag(cells[:3]), cells[[[3, 4], [4, 5]]]
        P = linalg.solve_discrete_lyapunov(U, Q + V @ R @ V.T)
        later = [H @ np.linalg.matrix_power(U, lag) @ (U @ P @ H.T - V @ R) for lag in range(window - 1)]
        return np.ravel([H @ P @ H.T + R, *later])

    cells = np.linalg.lstsq(np.transpose([expected(unit) for unit in np.eye(6)]), sample)[0]
    return np.diag(cells[:3]), cells[[[3, 4], [4, 5]]]


def test_als_published_is_one_unweighted_fit_at_the_first_guesss_gain():
    # This R₀ gives both sensors the same unit, so that the fit is unweighted as it stands.
    problem, _ = simulate(1000, Q=np.diag([1.0, 0.5, 0.8]), Q_structure=Diagonal(3), Q0=0.2, R0=[2.75, 2.0])
    expected, found = steady_als(problem, 15), run("als-published", problem, lags=14)
    assert gap(found, *expected) < 1e-4 and found.passes == 1
    assert gap(run("als", problem, iterations=1), *expected) > 0.01


def test_no_ridge_holds_als_published_to_a_first_guess_that_is_far_off():
    problem, _ = simulate(2000, F=[[0.9]], H=[[1.0]], Q=[[1.0]], R=[[1.0]], Q0=0.01, R0=100.0)
    assert gap(run("als-published", problem), 1.0, 1.0) < 0.3


def one_step_smoother_em(problem, members):
    """Cocucci's means over the members of a stochastic EnKF. The first row has no model error."""
    rng, Q, R = np.random.default_rng(2), problem.Q0.dense(), problem.R0.dense()

    def draw(covariance):
        return np.linalg.cholesky(covariance) @ rng.normal(size=(len(covariance), members))

    def centred(x):
        return x - x.mean(axis=1, keepdims=True)

    analysis = problem.prior_mean[:, None] + draw(problem.prior_cov.dense())
    for k, y in enumerate(problem.observations[:, :, None]):
        before, step = analysis, (k + 2) ** -0.6
        forecast = F @ before + draw(Q) if k else before
        P = np.cov(forecast)
        analysis = forecast + P @ H.T @ np.linalg.solve(H @ P @ H.T + R, y + draw(R) - H @ forecast)
        if k:
            smoothed = before + centred(before) @ np.linalg.pinv(centred(forecast)) @ (analysis - forecast)
            errors = analysis - F @ smoothed
            Q = Q + step * (errors @ errors.T / members - Q)
        residuals = y - H @ analysis
        R = R + step * (residuals @ residuals.T / members - R)
    return Q, R


@pytest.mark.parametrize("settings", [{}, {"filter": "enkf", "members": 50_000}])
def test_em_online_published_follows_the_one_step_smoother(settings):
    problem, _ = simulate(10, Q0=Q / 2, R0=R / 2)
    expected = one_step_smoother_em(problem, 100_000)
    assert gap(run("em-online-published", problem, **settings), *expected) < 0.025
    assert gap(run("em-online", problem, lag=0, exponent=0.6, **settings), *expected) > 0.05


@pytest.mark.parametrize(
    ("name", "setting"), [("als-published", "lags"), ("em-online-published", "exponent")]
)
def test_a_setting_of_zero_is_refused(name, setting):
    with refused(None, setting):
        run(name, simulate(100)[0], **{setting: 0})


@pytest.mark.parametrize(
    ("name", "reason"), [("als-published", "too-few-rows"), ("em-online-published", "few-members")]
)
def test_too_few_rows_or_members_are_a_reason_to_skip(name, reason):
    with skipped(reason):
        run(name, simulate(4)[0], filter="enkf", members=3)
