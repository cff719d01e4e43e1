"""The marks, and the papers' own forms against their formulas, written out densely."""

import inspect

import numpy as np
import pytest
from scipy import linalg

import qrbench
from linear_cases import F, H, Q, R, simulate
from qrbench import Diagonal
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


@pytest.mark.parametrize(("name", "left_open"), [("als", {"most_lags"}), ("em-online", set())])
def test_a_published_form_stands_beside_the_improved_one_and_keeps_the_papers_settings(name, left_open):
    improved, published = (qrbench.methods()[each] for each in (name, f"{name}-published"))
    assert (improved.mark, published.mark, set(published.tunable)) == ("improved", "published", left_open)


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
