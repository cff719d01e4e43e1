import io

from rich.console import Console
from typer.testing import CliRunner

from qrbench.cli import app
from qrbench.errors import codes
from qrbench.suite.ranking import print_leaderboard
from qrbench.suite.ranking.scope import Scope
from qrbench.suite.ranking.terminal import board_notes
from suite.ranking.invented import runs, stored, study


def output(*arguments):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0
    return result.stdout


def test_names_stay_text(tmp_path):
    names = ["<b>=1+1|x_%", "[bold]x[/bold]:smile:", "a\x1b[2Jb"]
    stored(tmp_path, [row for name in names for row in runs("[red]s", name, [1, 2])])
    text = output("leaderboard", tmp_path)
    assert names[0] in text and names[1] in text and "[red]s" in text and "\x1b" not in text


def test_the_board_owns_up_to_what_it_lacks(tmp_path):
    rows = runs("s", "a", [1]) + runs("s", "b", ["failed"]) + runs("s", "c", ["skipped"])
    stored(tmp_path, rows + runs("s", "a", [1], sweep={"members": 5}))
    assert "1/1" in output("leaderboard", tmp_path)
    notes = codes(board_notes(Scope.of(tmp_path)))
    assert {"one-replicate", "skipped", "swept", "no-first-guess", "partial"} <= set(notes)
    assert "no-scores" in codes(board_notes(Scope.of(tmp_path, "q_error")))


def test_long_names_stay_whole_in_eighty_columns(tmp_path):
    screen = io.StringIO()
    results = study(tmp_path, ["a", "hollingsworth-lonnberg"], ["s", "t"], 2)
    print_leaderboard(results, console=Console(file=screen, width=80))
    assert screen.getvalue().count("hollingsworth-lonnberg") == 3


def test_compare_names_what_changed(tmp_path):
    stored(tmp_path / "old", runs("s", "moved", [1, 2, 3]) + runs("s", "stayed", [9, 9, 8]))
    stored(tmp_path / "new", runs("s", "moved", [2, 4, 6.1]) + runs("s", "stayed", [9, 9, 8]))
    text = output("compare", tmp_path / "old", tmp_path / "new")
    assert "moved" in text and "stayed" not in text and "worse" in text
    assert "moved" not in output("compare", tmp_path / "old", tmp_path / "old")
