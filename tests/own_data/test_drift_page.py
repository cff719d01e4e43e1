"""The figure and the table of Q(k) and R(k)."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import qrbench
from qrbench.assimilation.extension import Extension
from qrbench.estimation.drift import find_drift
from qrbench.report.own_data.figures import drift_figure
from qrbench.toolkit.registry import load_method


class Following(qrbench.Method):
    name = "following"
    diffuse = True

    def estimate(self, problem, rng):
        white = load_method("em-fast").estimate(problem, rng)
        found = find_drift(problem, white.Q, white.R, rng)
        extension = Extension(drift=found.drift, Q=found.Q, R=found.R)
        return replace(white, extension=extension, followed=found.followed, findings=[found.sentence, "<b>"])


@pytest.fixture(scope="module")
def result():
    rng, R = np.random.default_rng(0), np.repeat([4.0, 100.0, 4.0], 200)
    y = rng.normal(size=600).cumsum() + np.sqrt(R) * rng.normal(size=600)
    frame = pd.DataFrame({"level": y}, pd.date_range("2020-01-01", periods=600))
    return qrbench.estimate(frame, {"model": {"F": 1.0}}, Following())


def test_the_page_says_what_was_found_and_the_table_holds_the_truth(result, tmp_path, caplog):
    page = result.save(tmp_path).read_text("utf-8")
    assert not caplog.messages  # such as matplotlib's about fonts, on an axis of dates
    assert result.extension.drift.R_jumps and result.findings[0] in page
    assert "&lt;b&gt;" in page and "figures/drift.png" in page
    table, R = pd.read_csv(tmp_path / "drift.csv"), np.repeat([4.0, 100.0, 4.0], 200)
    assert list(table) == ["time", "Q", "Q_low", "Q_high", "R", "R_low", "R_high"]
    assert table.time[31] == "2020-02-01"
    assert ((table.R_low < R) & (table.R_high > R)).mean() > 0.85
    assert (table.R_high / table.R_low).median() < 10  # well under the jump
    qrbench.estimate(np.arange(30.0) % 7, {"model": {"F": 1.0}}, "em-fast").save(tmp_path)
    assert not list(tmp_path.glob("**/drift.*"))


def test_a_short_spell_late_in_a_long_series_is_drawn(result):
    line = np.where(np.arange(50_000) == 49_001, 30.0, 1.0)
    columns = {name + suffix: line for name in "QR" for suffix in ("", "_low", "_high")}
    data = replace(result.observations, values=line[:, None], times=np.arange(50_000.0))
    drawn = drift_figure(columns, data).axes[1].lines[0]
    assert drawn.get_ydata().max() == 30 and len(drawn.get_ydata()) <= 4000
