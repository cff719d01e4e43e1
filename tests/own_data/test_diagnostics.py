import re

import numpy as np
import pandas as pd
import pytest
from statsmodels.stats.diagnostic import acorr_ljungbox

import linear_cases
import qrbench
from qrbench.estimation.innovations import check_innovations
from qrbench.own_data.summary import checks_line

NAME = "<b>=1+1|x_%$"


def test_whiteness_is_ljung_and_boxs_test():
    noise = np.random.default_rng(0).normal(size=301)
    values = noise[1:] + 0.15 * noise[:-1]
    check, theirs = check_innovations(values), acorr_ljungbox(values, [3, 20])
    assert 302 / 300 * check.pairs @ check.autocorrelation**2 == pytest.approx(theirs.lb_stat[20])
    assert check.near_p == pytest.approx(theirs.lb_pvalue[3], rel=0.03)
    assert theirs.lb_pvalue[20] < check.whiteness_p < theirs.lb_pvalue[20] + 0.02


def test_with_gaps_both_tests_keep_their_level():
    rng = np.random.default_rng(0)
    series = np.where(rng.random((500, 300)) < 0.4, np.nan, rng.normal(size=(500, 300)))
    series[:, ::2] = np.nan
    checks = [check_innovations(values) for values in series]
    assert np.mean([check.whiteness_p < 0.1 for check in checks]) == pytest.approx(0.1, abs=0.045)
    assert np.mean([check.consistency_p < 0.1 for check in checks]) == pytest.approx(0.1, abs=0.045)


def saved(folder, F=0.9, method="auto", **tables):
    y = linear_cases.simulate(600, F=[[0.9]], H=[[1.0]], Q=[[1.0]], R=[[0.2]], missing=0.1)[0].observations
    frame = pd.DataFrame(y, pd.date_range("2020-01-01", periods=len(y)), [NAME])
    result = qrbench.estimate(frame, {"model": {"F": F}, **tables}, method)
    return result, result.save(folder).read_text("utf-8")


def test_the_folder_is_whole_offline_and_keeps_names_as_text(tmp_path):
    result, page = saved(tmp_path, method=["em-fast", "first-guess"])
    assert set(result.checks.values()) == {"passed"} and checks_line(result) in page
    assert (tmp_path / "tables/comparison.csv").is_file()
    assert NAME not in page and "&lt;b&gt;=1+1|x_%$" in page
    links = [link for link in re.findall(r'(?:src|href)="([^"#][^"]*)"', page) if link != "data:,"]
    assert {"figures/convergence.png", "figures/innovations.png", "figures/states.png"} <= set(links)
    assert all((tmp_path / link).is_file() for link in links)
    assert np.loadtxt(tmp_path / "Q.csv") == result.Q[0, 0]
    assert pd.read_csv(tmp_path / "states.csv").time[31] == "2020-02-01"


def test_a_wrong_model_is_reported(tmp_path):
    result, page = saved(tmp_path, F=0.0, method="first-guess")
    assert {"not-white", "wrong-size"} <= set(result.warning_codes)
    assert result.checks["whiteness"] == result.checks["size"] == "failed" and checks_line(result) in page


def test_a_users_file_is_never_overwritten(tmp_path):
    (tmp_path / "states.csv").write_text("mine")
    with pytest.raises(qrbench.InputError, match="would be overwritten"):
        saved(tmp_path)
    assert (tmp_path / "states.csv").read_text() == "mine"
