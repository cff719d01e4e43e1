import csv
import errno
import json
import lzma
import os
import shutil
from pathlib import Path

import numpy as np
import pytest

from qrbench.suite.store import Store, load_results, merge
from qrbench.suite.store.cells import Cell
from qrbench.suite.store.privacy import without_paths
from suite.coded import refused, warned
from suite.store.folders import column, declare, fill


def stored(arrays, **details):
    return Cell.of("key", 0, "x", {"status": "ok"}, arrays, details).arrays()


def test_arrays_come_back_to_their_documented_precision():
    rng = np.random.default_rng(0)
    factor = rng.normal(size=(12, 30)) * np.logspace(-6, 6, 12)[:, None]
    matrix = factor @ factor.T
    banded = np.eye(7) * 0.2 + 0.05 * (np.eye(7, k=1) + np.eye(7, k=-1))
    trajectory = np.array([1e4 + rng.normal(size=9), rng.normal(size=9), np.full(9, 0.3), np.full(9, np.nan)])
    back = stored({"Q": matrix, "R": banded, "Q_reference": np.zeros((2, 2)), "trajectory": trajectory})
    scale = np.sqrt(np.outer(np.diag(matrix), np.diag(matrix)))
    assert np.abs((back["Q"] - matrix) / scale).max() <= 0.0051
    np.testing.assert_array_equal(back["R"], banded)
    np.testing.assert_array_equal(back["Q_reference"], np.zeros((2, 2)))
    np.testing.assert_allclose(back["trajectory"], trajectory, atol=0.3 / 20, rtol=0)


@pytest.mark.parametrize("unit", ["pass", "step"])
def test_a_thinned_history_keeps_its_ends(unit):
    history = np.outer(np.arange(1, 201), [1, 2, np.nan, 1, -1])
    back = stored({"history": history}, history_unit=unit)["history"]
    assert 30 < len(back) < 60
    np.testing.assert_array_equal(back, history[back[:, 0].astype(int) - 1])
    assert (back[0, 0], back[-1, 0]) == (1, 200)


def test_a_write_cut_short_at_any_byte_costs_only_that_cell(tmp_path):
    fill(tmp_path, interrupt=True)
    (journal,) = tmp_path.glob("cells/*.jsonl")
    whole = journal.read_bytes()
    for length in range(whole.rindex(b"\n", 0, -1) + 1, len(whole), 7):
        journal.write_bytes(whole[:length])
        assert column(tmp_path) == [0, 1]
    assert column(fill(tmp_path, [2, 150])) == [0, 1, 2, 150]
    assert not list(tmp_path.glob("cells/*.jsonl"))


@pytest.mark.parametrize("pattern", ["cells/*.jsonl", "cells/*.xz", "manifest.json"])
def test_damage_is_named_then_set_aside_and_repaired(tmp_path, pattern):
    fill(tmp_path, interrupt=pattern.endswith("jsonl"))
    (path,) = tmp_path.glob(pattern)
    content = path.read_bytes()
    damaged = (
        content.replace(b"1.5", b"7.5") if pattern.endswith("jsonl") else content[:60] + b"?" + content[61:-9]
    )
    path.write_bytes(damaged)
    with refused("damaged-file", path.name):
        load_results(tmp_path)
    with warned("damaged-file"):
        fill(tmp_path, [])
    survivors = {"cells/*.jsonl": [0.5, 2.5], "cells/*.xz": [], "manifest.json": [0.5, 1.5, 2.5]}
    assert column(tmp_path, "rmse") == survivors[pattern]
    assert next(tmp_path.glob(f"damaged/*/{path.name}")).read_bytes() == damaged


def test_a_full_disk_gives_a_message_and_loses_nothing(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    fill(tmp_path, [0])
    with refused("cannot-write", "No space left"), Store.open(tmp_path) as store:
        store.add(Cell.of(declare(store), 1, "x", {"status": "ok"}, {}, {}))
        monkeypatch.setattr(os, "fsync", full)
    monkeypatch.undo()
    assert column(tmp_path) == [0, 1]
    assert not list(tmp_path.rglob("*.partial"))


def test_one_writer_at_a_time(tmp_path):
    with Store.open(tmp_path), refused("folder-in-use"):
        fill(tmp_path)


@pytest.mark.parametrize("name", ["scores.csv", "manifest.json"])
def test_files_of_other_programs_are_not_overwritten(tmp_path, name):
    (tmp_path / name).write_text("{}")
    with refused("foreign-file"):
        fill(tmp_path)
    assert (tmp_path / name).read_text() == "{}"


@pytest.mark.filterwarnings("ignore:Retired")
@pytest.mark.parametrize("change", [{"seed": 1}, {"definition": "other"}])
def test_rows_on_other_data_are_retired_and_can_return(tmp_path, change):
    fill(tmp_path, [0], method="old")
    fill(tmp_path, [0], method="apart", scenario="t")
    assert sorted(column(fill(tmp_path, [0], method="new", **change), "method")) == ["apart", "new"]
    assert sorted(column(fill(tmp_path, [], method="old"), "method")) == ["apart", "old"]


def test_names_stay_text_in_the_csv_and_in_file_names(tmp_path):
    name = '=1+1,\r\n"<b>'
    folder = fill(tmp_path / "out", [0], method=name, scenario="../../NA")
    assert column(folder, "method") == [name]
    with (folder / "scores.csv").open(newline="") as file:
        (row,) = csv.DictReader(file)
    assert row["method"] == "'=1+1, \"<b>"
    assert [path.parent for path in tmp_path.rglob("*.xz")] == [folder / "cells"]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ('File "/home/a user/x.py", line 3', 'File "x.py", line 3'),
        (r"missing: 'C:\Users\me\data.csv'", "missing: 'data.csv'"),
        ("cannot read /home/me/data.csv: denied", "cannot read data.csv: denied"),
        ("Q/R = 1 / 2, https://doi.org/10.1175/x", "Q/R = 1 / 2, https://doi.org/10.1175/x"),
    ],
)
def test_absolute_paths_are_cut(text, expected):
    assert without_paths(text) == expected


def test_merge_joins_prefers_finished_cells_and_keeps_machines(tmp_path):
    failed = fill(tmp_path / "a", [0, 1], status="failed")
    sound = fill(tmp_path / "b", [1, 2], machine="y")
    reseeded = fill(tmp_path / "c", [0], seed=1)
    for out, order in (("one", [failed, sound, reseeded]), ("two", [reseeded, sound, failed, sound])):
        scores = merge(order, tmp_path / out).scores
        assert list(scores.status) == ["failed", "ok", "ok", "ok"]
        assert list(scores.machine) == ["x", "y", "y", "x"]
        assert list(scores.seed) == [0, 0, 0, 1]


@pytest.mark.parametrize(
    ("change", "code"),
    [({"definition": "other", "method": "n"}, "other-definition"), ({"code": "2"}, "other-method")],
)
def test_merge_refuses_what_cannot_be_compared(tmp_path, change, code):
    first, second = fill(tmp_path / "a"), fill(tmp_path / "b", **change)
    with refused(code):
        merge([first, second], tmp_path / "out")
    assert not (tmp_path / "out").exists()
    with refused(code):
        merge([second], first)
    assert column(first) == [0, 1, 2]


VERSION_1 = Path(__file__).parent / "version-1"


def test_a_result_of_version_1_opens():
    results = load_results(VERSION_1)
    with (VERSION_1 / "scores.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == len(results.scores) > 0
    assert list(results.scores.rmse) == [float(row["rmse"]) for row in rows]
    assert results.sweeps == ["window"]
    oracle = results.scores[results.scores.method == "oracle"].iloc[0]
    np.testing.assert_array_equal(results.arrays(oracle)["Q_reference"], [[2, -0.5], [-0.5, 1]])
    assert results.details(oracle)["r_reference_mean"] == 2.5
    for pack in VERSION_1.glob("cells/*"):  # the standard library is enough
        assert all("row" in json.loads(line) for line in lzma.decompress(pack.read_bytes()).splitlines())


def test_a_newer_version_is_refused_and_left_alone(tmp_path):
    folder = shutil.copytree(VERSION_1, tmp_path / "newer")
    (folder / "manifest.json").write_text('{"format_version": 2, "series": 5}')
    for attempt in (load_results, fill):
        with refused("newer-format"):
            attempt(folder)
    assert json.loads((folder / "manifest.json").read_text())["series"] == 5
