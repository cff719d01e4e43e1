import inspect

import pytest

from qrbench.errors import InputError
from qrbench.toolkit.usercode import load_object


def test_an_edit_of_the_same_length_is_seen_at_once(tmp_path):
    for value in (1, 2):
        (tmp_path / "mine.py").write_text(f"value = {value}\n")
        assert load_object("mine.py:value", tmp_path) == value


def test_a_file_runs_once_and_may_import_its_neighbours(tmp_path):
    (tmp_path / "neighbour_of_mine.py").write_text("rate = 3\n")
    (tmp_path / "mine.py").write_text(
        "from __future__ import annotations\nfrom dataclasses import dataclass\n"
        "from neighbour_of_mine import rate\n@dataclass\nclass Mine:\n    rate: int = rate\n",
        encoding="utf-8-sig",
    )
    loaded = load_object(f"{tmp_path}/mine.py:Mine")
    assert loaded().rate == 3
    assert load_object("mine.py:Mine", tmp_path) is loaded


def test_a_text_stands_in_for_a_missing_file(tmp_path):
    source = "def double(x):\n    return 2 * x\n"
    double = load_object("far/away.py:double", tmp_path, source=source)
    assert (double(4), inspect.getsource(double)) == (8, source)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("def steps(): pass\n", "steps"),
        ("x = 1\ndef step(:\n", "line 2: SyntaxError"),
        ("x = 1\n\n1 / 0\n", "line 3: ZeroDivisionError"),
        ("raise SystemExit(0)\n", "line 1: SystemExit"),
    ],
)
def test_a_fault_names_the_file_and_line(tmp_path, source, message):
    (tmp_path / "mine.py").write_text(source)
    with pytest.raises(InputError, match=rf"^mine\.py.*{message}"):
        load_object("mine.py:step", tmp_path)
