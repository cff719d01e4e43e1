"""`choose` and `assess`."""

import json
import sys

import numpy as np
import pandas as pd
import pytest

import linear_cases
import qrbench
from linear_cases import JointGaussian, Q, R
from qrbench import Estimate, Method
from qrbench.cli import main
from refusals import refused

PROBLEM, TRUTH = linear_cases.simulate(200, missing=0.1)
TABLE = pd.DataFrame(np.c_[PROBLEM.observations, TRUTH[:, 2]], columns=["a", "<b>", "true"])
MODEL = {
    "model": {"F": linear_cases.F.tolist()},
    "observations": {"H": linear_cases.H.tolist()},
    "prior": {"mean": PROBLEM.prior_mean.tolist(), "cov": PROBLEM.prior_cov.dense().tolist()},
    "Q": {"structure": "scalar", "initial": 0.02},
    "R": {"structure": "diagonal", "initial": 0.02},
    "reference": {"true": 2},
}
RIGHT = MODEL | {"Q": {"initial": Q}, "R": {"initial": R}}


def test_methods_are_ranked_by_the_rows_that_they_did_not_see():
    found = qrbench.choose(TABLE, MODEL, ["em-fast", "mehra", "oracle"], test_share=0.5)
    best, start = found.methods.iloc[0], found.to_dict()["training_rows"]
    early = PROBLEM.replace(observations=PROBLEM.observations[:start])
    whole, first = (JointGaussian(each, best.Q, best.R).loglik for each in (PROBLEM, early))
    assert best.log_score == pytest.approx((whole - first) / np.isfinite(PROBLEM.observations[start:]).sum())
    assert found.best == best.method == "em-fast" and best.coverage > 0.85
    assert list(found.methods.method) == ["em-fast", "first-guess"] and not found.methods.tied[1]
    assert found.left_out[["method", "status"]].to_numpy().tolist() == [["mehra", "skipped"]]
    assert list(found.baselines.method) == ["persistence", "climatology"]
    changed = TABLE.mask(pd.Series(TABLE.index >= start), 3 * TABLE, axis=0)
    again = qrbench.choose(changed, MODEL | {"Q": {"structure": "scalar"}}, "em-fast", test_share=0.5)
    same = qrbench.choose(TABLE, MODEL | {"Q": {"structure": "scalar"}}, "em-fast", test_share=0.5)
    for name in ("em-fast", "first-guess"):
        assert (again.methods.set_index("method").Q[name] == same.methods.set_index("method").Q[name]).all()


def test_a_first_guess_that_is_as_good_is_kept_and_one_that_misses_the_states_is_named():
    assert qrbench.choose(TABLE, RIGHT, "em-fast").best == "first-guess"
    assert "states-not-covered" in qrbench.choose(TABLE, MODEL, "first-guess").warning_codes


def test_methods_that_the_time_does_not_reach_are_not_run(monkeypatch):
    clock = [0.0]
    monkeypatch.setattr("qrbench.own_data.choosing.working_time", lambda: clock[0])

    class Slow(Method):
        name = "slow"

        def estimate(self, problem, rng):
            clock[0] += 100
            return Estimate(Q, R)

    found = qrbench.choose(TABLE, MODEL, [Slow(), "em-fast"], max_seconds=60)
    assert found.best == "slow" and list(found.left_out.status) == ["not run"]
    assert "out-of-time" in found.warning_codes


def test_assess_gives_the_likelihood_and_the_checks_of_the_given_values():
    right, wrong = (qrbench.assess(TABLE, model) for model in (RIGHT, MODEL))
    assert right.loglik == pytest.approx(JointGaussian(PROBLEM, Q, R).loglik)
    assert set(right.checks.values()) == {"passed"} and right.warning_codes == []
    assert wrong.checks["size"] == "failed" and {"wrong-size", "states-not-covered"} <= {*wrong.warning_codes}
    assert right.scores["rmse"] < wrong.scores["rmse"]
    with refused("missing-key", "R.initial"):
        qrbench.assess(TABLE, MODEL | {"R": {}})


@pytest.mark.parametrize("command", ["choose", "assess"])
def test_the_commands_print_json_and_write_a_page(command, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("warnings.showwarning", print)  # main() replaces it
    TABLE.to_csv("data.csv", index=False, na_rep="NA")
    tables = (f"[{name}]\n" + "\n".join(f"{k} = {v!r}" for k, v in t.items()) for name, t in MODEL.items())
    (tmp_path / "model.toml").write_text("\n".join(tables))
    chosen = ["--method", "em-fast"] * (command == "choose")
    arguments = [command, "data.csv", "--model", "model.toml", "--json", "--out", "out", *chosen]
    monkeypatch.setattr(sys, "argv", ["qrbench", *arguments])
    with pytest.raises(SystemExit, match="0"):
        main()
    printed, page = json.loads(capsys.readouterr().out), (tmp_path / "out/index.html").read_text()
    assert "&lt;b&gt;" in page and "<b>'" not in page
    if command == "assess":
        assert printed["loglik"] == pytest.approx(qrbench.assess(TABLE, MODEL).loglik)
        assert printed["checks"]["size"] == "failed" and "wrong-size" in printed["warning_codes"]
    else:
        assert [row["method"] for row in printed["methods"]] == ["em-fast", "first-guess"]
        assert {"log_score", "forecast_coverage", "Q", "R", "seconds"} <= printed["methods"][0].keys()
        assert printed["methods"][1]["R"] == [[0.02, 0], [0, 0.02]]
