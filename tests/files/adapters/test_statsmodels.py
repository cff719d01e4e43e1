"""Against statsmodels itself."""

import numpy as np
import pytest
from statsmodels.datasets import nile
from statsmodels.tsa.statespace.initialization import Initialization
from statsmodels.tsa.statespace.mlemodel import MLEModel
from statsmodels.tsa.statespace.sarimax import SARIMAX
from statsmodels.tsa.statespace.structural import UnobservedComponents
from statsmodels.tsa.statespace.varmax import VARMAX

import qrbench
from qrbench.errors import codes
from refusals import by_code, refused

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
ROWS = 150
rng = np.random.default_rng(3)
X = rng.normal(size=ROWS)
Y = 0.3 * rng.normal(size=ROWS).cumsum() + rng.normal(size=ROWS) + 2 * X + 3 * np.sin(np.arange(ROWS))
TIGHT = {"disp": False, "maxiter": 500, "pgtol": 1e-8, "factr": 100}


class Varying(MLEModel):
    """Three states, two errors and two sensors, with gaps. Everything varies."""

    start_params = np.array([0.5, 2.0, 0.7, 1.5])
    param_names = ("q1", "q2", "r1", "r2")

    def __init__(self, start):
        rng = np.random.default_rng(1)
        y = 3 * rng.normal(size=(ROWS, 2))
        y[5:][rng.random((ROWS - 5, 2)) < 0.15] = np.nan
        super().__init__(y, k_states=3, k_posdef=2, initialization=start)
        F = 0.25 * rng.normal(size=(3, 3, ROWS))
        F[1:, 0] = 0
        self["transition"], self["state_intercept"] = F, rng.normal(size=(3, ROWS))
        self["design"], self["obs_intercept"] = rng.normal(size=(2, 3, ROWS)), rng.normal(size=(2, ROWS))
        self["selection"] = rng.normal(size=(3, 2, ROWS))
        self.pattern = np.eye(2)[..., None] * rng.uniform(0.5, 2, (2, ROWS))
        self.pattern /= np.maximum(self.pattern.mean(axis=2, keepdims=True), 1e-9)

    def transform_params(self, unconstrained):
        return unconstrained**2

    def untransform_params(self, constrained):
        return constrained**0.5

    def update(self, params, **kwargs):
        params = super().update(params, **kwargs)
        self["state_cov"] = self.pattern * params[:2, None]
        self["obs_cov"] = self.pattern[..., ::-1] * params[2:, None]


def mixed(first, **settings):
    start = Initialization(3)
    start.set(0, first, **settings)
    start.set((1, 3), "stationary")
    return start


def loglik(results):
    """qrbench has no term -log(2π) / 2 for a diffuse variable."""
    diffuse = results.model.initialization(model=results.model.ssm)[1]
    return results.llf + diffuse.trace() * np.log(2 * np.pi) / 2


STARTS = {
    "known": lambda: Initialization(3, "known", constant=[1, 2, 3], stationary_cov=np.eye(3) + 0.5),
    "stationary": lambda: Initialization(3, "stationary"),
    "diffuse": lambda: Initialization(3, "diffuse"),
    "approximate": lambda: Initialization(3, "approximate_diffuse"),
    "diffuse and stationary": lambda: mixed("diffuse"),
    "known and stationary": lambda: mixed("known", constant=[4.0], stationary_cov=[[2.0]]),
}


@pytest.mark.parametrize("start", STARTS)
def test_likelihood_and_states_equal_statsmodels(start):
    model = Varying(STARTS[start]())
    theirs, ours = model.smooth(model.start_params), qrbench.estimate(model.endog, model, "first-guess")
    assert ours.loglik == pytest.approx(loglik(theirs), rel=1e-8)
    if start == "diffuse":  # where F varies, its exact smoother is not the limit of its approximate one
        theirs = Varying(STARTS["approximate"]()).smooth(model.start_params)
    assert ours.smoothed.smoothed.mean == pytest.approx(theirs.smoothed_state.T, rel=1e-3, abs=1e-4)


@pytest.mark.parametrize("start", ["stationary", "diffuse and stationary"])
def test_estimates_equal_its_fit_where_everything_varies(start):
    model = Varying(STARTS[start]())
    ours, theirs = qrbench.estimate(model.endog, model), model.fit(**TIGHT)
    assert np.r_[np.diag(ours.Q), np.diag(ours.R)] == pytest.approx(theirs.params, rel=2e-3)


def test_the_nile_from_a_model_that_is_left_as_it_was():
    flow = nile.load().data["volume"]
    model = UnobservedComponents(flow, "llevel")
    ours = qrbench.estimate(flow, model)
    # Durbin and Koopman (2012), section 2.10.3.
    assert (ours.Q[0, 0], ours.R[0, 0]) == pytest.approx((1469.1, 15099), rel=2e-3)
    assert not model["state_cov"].any() and ours._problem.diffuse


MODELS = {
    "arma": lambda: SARIMAX(Y, X, order=(2, 0, 1), trend="ct"),
    "arima": lambda: SARIMAX(Y, X, order=(1, 1, 1), use_exact_diffuse=True),
    "cycle": lambda: UnobservedComponents(
        Y, "lldtrend", freq_seasonal=[{"period": 6.2, "harmonics": 1}], exog=X, use_exact_diffuse=True
    ),
    "var": lambda: VARMAX(np.c_[Y, X], np.cos(np.arange(ROWS)), order=(1, 0)),
}


@pytest.mark.parametrize("name", MODELS)
def test_results_of_its_own_models(name):
    theirs = MODELS[name]().fit(**TIGHT)
    ours = qrbench.estimate(theirs.model.endog, theirs)
    assert qrbench.estimate(theirs.model.endog, theirs, "first-guess").loglik == pytest.approx(loglik(theirs))
    assert ours.loglik == pytest.approx(loglik(theirs), abs=1e-3)
    assert pytest.approx(theirs.filter_results.state_cov[..., 0], rel=5e-3) == ours.Q
    assert pytest.approx(theirs.filter_results.obs_cov[..., 0], rel=5e-3, abs=0) == ours.R
    assert "unfitted-model" not in codes(ours.warnings)


def test_ties_and_fixed_parameters_stay_and_are_told():
    model = MODELS["cycle"]()
    theirs = model.fit_constrained({"sigma2.level": 0.5}, **TIGHT)
    ours = qrbench.estimate(Y, theirs)
    assert ours.Q[0, 0] == 0.5 and ours.Q[1, 1] == ours.Q[2, 2]
    assert [block.kind for block in ours._problem.Q_structure.leaves] == ["fixed", "scaled"]


def test_what_could_mislead_is_a_warning():
    model = SARIMAX(Y, order=(1, 1, 0), simple_differencing=True)
    warnings = by_code(qrbench.estimate(Y, model).warnings)
    assert "other-observations" in warnings and "ar.L1" in warnings["unfitted-model"]


def test_refusals():
    from statsmodels.regression.linear_model import OLS

    with refused("unsupported"):
        qrbench.estimate(Y, SARIMAX(Y, concentrate_scale=True))
    with refused("bad-shape"):
        qrbench.estimate(Y[:99], MODELS["arma"]())
    with refused("unsupported"):
        qrbench.estimate(Y, OLS(Y, X))
