import pytest

import qrbench
from qrbench.suite.ranking import print_leaderboard
from qrbench.suite.scenario import Scenario
from suite.ranking.invented import runs, stored


def overall(folder, groups, more=()):
    """Of five scenarios, `a` wins the first three and `b` the others."""
    rows = [*more]
    for number, name in enumerate("vwxyz"):
        rows += runs(name, "a", [1, 1]) + runs(name, "b", [2, 2] if number < 3 else [0.5, 0.5])
    about = {name: {"group": group} for name, group in zip("vwxyz", groups)}
    results = stored(folder, rows, {"a": {"mark": "improved"}}, about)
    return qrbench.leaderboard(results).query("scenario == '(overall)'").set_index("method")


def test_three_alike_scenarios_count_as_one(tmp_path, capsys):
    assert overall(tmp_path / "flat", "").value.to_dict() == pytest.approx({"a": 3 / 5, "b": 2 / 5})
    board = overall(tmp_path / "grouped", "gggkl")
    assert board.value.to_dict() == pytest.approx({"a": 1 / 3, "b": 2 / 3})
    assert board["mark"].to_dict() == {"b": "", "a": "improved"}
    print_leaderboard(tmp_path / "grouped")
    assert "g (3), k (1), l (1)" in (shown := capsys.readouterr().out) and "improved" in shown


def test_drawn_scenarios_have_half_the_weight(tmp_path):
    ratios = {"d": 1.1, "e": 1.2, "f": 1.3, "g": 1.4, "h": 1.5}
    about = {name: {"drawn": name in "de", "group": group} for name, group in zip(ratios, "xxyyz")}
    rows = [r for s, ratio in ratios.items() for r in runs(s, "a", [ratio]) + runs(s, "oracle", [1])]
    found = qrbench.leaderboard(stored(tmp_path, rows, scenarios=about)).iloc[1]
    assert 1 + found["gap"] == pytest.approx((1.1 * 1.2) ** (1 / 4) * (1.3 * 1.4) ** (1 / 8) * 1.5 ** (1 / 4))


@pytest.mark.parametrize("name", ["ar1", "ar1-drift", "ar1-bias", "l63-joint", "l96-sparse", "l96-1000"])
def test_a_file_without_a_group_gets_that_of_its_like(name):
    scenario = qrbench.scenarios()[name]
    text = scenario.text.replace(f'group = "{scenario.group}"\n', "")
    assert text != scenario.text and Scenario.from_text("own", text).group == scenario.group


def test_marks_are_not_inherited():
    marks = {name: kind.mark for name, kind in qrbench.methods().items()}
    assert [marks[name] for name in ("mehra", "als", "auto", "oracle")] == [
        "published",
        "improved",
        "ours",
        "",
    ]
    assert type("Mine", (qrbench.methods()["als"],), {}).mark == ""
