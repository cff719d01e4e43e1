import numpy as np
import pytest
from scipy import linalg, optimize, stats

from linear_cases import F, H, Q, R, simulate
from qrbench.assimilation.filters.cycle import run
from qrbench.assimilation.filters.filter import Filter
from qrbench.errors import InputError
from qrbench.numerics.covariance import Fixed, Symmetric
from qrbench.numerics.localisation import Localisation
from qrbench.suite.protocol import run_cell
from qrbench.suite.scenario import scenarios
from qrbench.systems.operators import Lorenz96, Selection
from qrbench.systems.problem import Problem
from qrbench.toolkit.baselines import Oracle
from qrbench.toolkit.fit_method import fit
from qrbench_methods.inflation._serial import Evidence
from qrbench_methods.inflation.anderson import InflationAnderson, gaussian_posterior
from qrbench_methods.inflation.enkf_n import EnkfN, dual_inflation
from qrbench_methods.inflation.gharamti import InflationGharamti, inverse_gamma_posterior
from qrbench_methods.inflation.miyoshi import InflationMiyoshi
from qrbench_methods.inflation.rtps import RtpsAdaptive
from skips import skipped

UNDAMPED = {"least_spread": 0.05, "damping": 1.0}
CONSISTENT = [InflationMiyoshi(spread=0.1), InflationAnderson(**UNDAMPED), InflationGharamti(**UNDAMPED)]


def by_name(value):
    return getattr(value, "name", None)


@pytest.mark.parametrize("method", CONSISTENT, ids=by_name)
@pytest.mark.parametrize("scheme", ["ekf", "etkf"])
@pytest.mark.parametrize("ratio", [0.4, 2.5])
def test_without_dynamics_the_inflation_is_the_true_q_over_the_assumed(method, scheme, ratio):
    problem, _ = simulate(8000, F=0 * F, missing=0.2, interval=2, Q0=Q / ratio, R0=R, filter=scheme)
    assert np.mean(fit(method, problem, 1).inflation) == pytest.approx(ratio, rel=0.15)


@pytest.mark.parametrize("method", CONSISTENT, ids=by_name)
@pytest.mark.parametrize("interval", [1, 3])
def test_a_correct_filter_is_left_alone(method, interval):
    problem, _ = simulate(6000 * interval, interval=interval, Q0=Q, R0=R)
    assert np.mean(fit(method, problem, 1).inflation) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("method", CONSISTENT, ids=by_name)
def test_the_inflation_varies_in_space(method):
    truth, identity, where = np.repeat([0.5, 2.0], 6), np.eye(12), Localisation(1, range(12), range(12))
    fields = {"Q0": 1.0, "R0": 0.2, "filter": "denkf", "localisation": where}
    problem, _ = simulate(2000, F=0 * identity, H=identity, Q=np.diag(truth), R=0.2 * identity, **fields)
    away_from_the_step = np.r_[:5, 7:12]
    found = fit(method, problem, 1).inflation
    np.testing.assert_allclose(found[away_from_the_step], truth[away_from_the_step], rtol=0.2)


@pytest.mark.parametrize("method", [InflationAnderson, InflationGharamti])
def test_damping_holds_back_inflation_but_not_deflation(method):
    def found(ratio, damping):
        problem, _ = simulate(2000, F=0 * F, Q0=Q / ratio, R0=R)
        return fit(method(least_spread=0.05, damping=damping), problem, 1).inflation.mean()

    assert 1 < found(3, 0.9) < 0.8 * found(3, 1.0)
    assert found(0.3, 0.9) == pytest.approx(found(0.3, 1.0), rel=0.05)


def inverse_gamma(mode, spread):
    shape = optimize.brentq(lambda a: stats.invgamma(a, scale=mode * (a + 1)).std() - spread, 2.001, 1e6)
    return stats.invgamma(shape, scale=mode * (shape + 1))


@pytest.mark.parametrize("innovation", [0.2, 2.5])
@pytest.mark.parametrize(
    ("posterior", "prior", "sampling"),
    [(gaussian_posterior, stats.norm, 0.0), (inverse_gamma_posterior, inverse_gamma, 0.1)],
)
def test_one_update_follows_the_exact_posterior(posterior, prior, sampling, innovation):
    mode, spread, reach, before = 1.3, 0.15, 0.7, prior(1.3, 0.15)

    def density(inflation):
        variance = ((1 + reach * (np.sqrt(inflation) - 1)) ** 2 - sampling) * 1.5 + 0.4
        return before.logpdf(inflation) + stats.norm(0, np.sqrt(variance)).logpdf(innovation)

    seen = {"squared_innovation": innovation**2, "forecast_variance": 1.5, "error_variance": 0.4}
    new_mode, new_spread = posterior(Evidence(reach=reach, sampling=sampling, **seen), mode, spread)
    exact = optimize.minimize_scalar(lambda x: -density(x), bounds=(0.5, 3)).x
    assert new_mode - mode == pytest.approx(exact - mode, rel=0.05)
    if prior is stats.norm and innovation < 1:  # the posterior is wider, which a Gaussian prior ignores
        assert new_spread == spread
    else:
        ends, after = np.array([new_mode, new_mode + spread]), prior(new_mode, new_spread)
        assert np.diff(after.logpdf(ends)) == pytest.approx(np.diff(density(ends)), rel=1e-6)


@pytest.mark.parametrize(("p", "N"), [(3, 8), (11, 6)])
@pytest.mark.parametrize("certainty", [1.0, 2.0])
def test_the_dual_inflation_is_that_of_the_primal_minimum(p, N, certainty):
    rng = np.random.default_rng(2)
    Y, d = rng.normal(size=(p, N)), 2 * rng.normal(size=p)
    Y -= Y.mean(axis=1, keepdims=True)
    e, c = 1 + 1 / N, N / (N - 1)
    correction = (e / c) ** (np.trace(np.linalg.inv(np.eye(N) + Y.T @ Y / (N - 1))) / N / 2)
    e, c = certainty * e / correction, certainty * c * correction
    w = optimize.minimize(lambda w: ((d - Y @ w) ** 2).sum() + (N - 1) * c * np.log(e + w @ w), np.zeros(N)).x
    found = dual_inflation(Y / np.sqrt(N - 1), d / np.sqrt(N - 1), certainty)
    assert found == pytest.approx((e + w @ w) / c, rel=1e-4)


@pytest.mark.parametrize(
    ("method", "members", "half_width"),
    [
        (EnkfN(rotate=True, certainty=1), 20, None),
        (EnkfN(certainty=1), 7, 7.3),
        (InflationMiyoshi(), 7, 7.3),
        (InflationAnderson(spread=0.05, **UNDAMPED), 7, 7.3),
        (InflationGharamti(), 7, 7.3),
        (RtpsAdaptive(), 7, 7.3),
    ],
    ids=by_name,
)
def test_it_keeps_a_small_ensemble_on_track_where_no_inflation_loses_it(method, members, half_width):
    rng, model, ring = np.random.default_rng(4), Lorenz96(40), np.arange(40)
    truth = model.trajectory(5 + rng.normal(size=40), np.zeros((2000, 40)))[500:]
    y, zero, one = truth + rng.normal(size=truth.shape), Symmetric.of(0.0, 40), Symmetric.of(1.0, 40)
    where = half_width and Localisation(half_width, ring, ring, 40)
    given = truth[0], 0.1, zero, one, Fixed(zero), Fixed(one), members, where, "etkf"
    problem = Problem(model, Selection(40, ring), y, *given, keep_states=True)
    run(plain := Filter(problem, 1))
    assert np.std((plain.record.means - truth)[-500:]) > 1
    assert np.std((fit(method, problem, 1).states.mean - truth)[-500:]) < 0.35


@pytest.mark.parametrize("scheme", ["ekf", "etkf"])
@pytest.mark.parametrize("ratio", [0.4, 1.0, 2.0])
def test_the_relaxation_is_that_of_the_steady_state(scheme, ratio):
    """Without dynamics the forecast covariance is Q0 whatever the relaxation, so all is in closed form."""
    problem, _ = simulate(16_000, F=0 * F, interval=2, Q0=Q / ratio, R0=R, filter=scheme, members=200)
    forecast, units = H @ Q @ H.T / ratio, 1 / np.diag(R)
    gain = forecast @ linalg.inv(forecast + R)
    needed = units @ np.diag(gain @ (H @ Q @ H.T + R) @ (np.eye(2) - gain).T)
    before, after = units @ np.diag(forecast), units @ np.diag(forecast - gain @ forecast)
    expected = (np.sqrt(needed / after) - 1) / (np.sqrt(before / after) - 1)
    assert fit(RtpsAdaptive(), problem, 1).relaxation == pytest.approx(expected, abs=0.04)


@pytest.mark.parametrize(
    "method",
    [
        InflationMiyoshi(spread=0.0),
        InflationAnderson(least_spread=1.0),
        InflationGharamti(damping=1.5),
        EnkfN(certainty=0.0),
        EnkfN(rotate=True, filter="enkf"),
        RtpsAdaptive(smoothing=0.5),
    ],
    ids=by_name,
)
def test_bad_settings_are_refused(method):
    with pytest.raises(InputError):
        fit(method, simulate(20)[0])


def test_miyoshi_skips_exact_observations():
    with skipped("singular"):
        fit(InflationMiyoshi(), simulate(20, R0=np.diag([0.0, 1.0]))[0])


@pytest.mark.parametrize("method", [InflationMiyoshi(), InflationAnderson(), InflationGharamti()])
def test_default_inflation_makes_up_for_a_missing_q_where_r_is_known(method):
    found, oracle = (run_cell(scenarios()["l96-q-missing"], m, 1000, 1).row for m in (method, Oracle()))
    assert found["rmse"] < 1.15 * oracle["rmse"]
