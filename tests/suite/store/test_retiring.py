import csv
import errno
import shutil
import time
from pathlib import Path

import pytest

from qrbench.suite.store import load_results, merge
from suite.coded import refused, warned
from suite.store.folders import column, fill


def retired(folder):
    with (folder / "retired.csv").open(newline="") as file:
        return [float(row["rmse"]) for row in csv.DictReader(file)]


@pytest.mark.parametrize(
    ("change", "cause"), [({"seed": 1}, "seed"), ({"definition": "other"}, "definition")]
)
def test_retired_rows_are_counted_explained_and_kept(tmp_path, change, cause):
    before = load_results(fill(tmp_path, range(20), method="=m")).scores
    with warned("rows-retired", "20", cause) as said:
        fill(tmp_path, [0, 1], **change)
    assert len(said) == 1 and retired(tmp_path) == list(before.rmse)
    rows = load_results(tmp_path).retired
    assert rows[before.columns].to_dict("records") == before.to_dict("records")
    assert rows.retired_because.str.contains(cause).all()


@pytest.mark.filterwarnings("ignore:Retired")
def test_a_row_is_kept_once_however_often_it_retires(tmp_path):
    for seed in (0, 1, 0, 1):
        fill(tmp_path, [seed], seed=seed)
    assert retired(tmp_path) == [0.5, 1.5]


@pytest.mark.parametrize("writer", ["run", "merge"])
@pytest.mark.parametrize("lost", ["cells", "cells/*-0000*", "manifest.json"])
def test_the_only_copy_of_a_score_is_never_overwritten(tmp_path, lost, writer):
    folder = fill(tmp_path / "out", [0, 1, 150])
    [path] = folder.glob(lost)
    shutil.rmtree(path) if path.is_dir() else path.unlink()
    with warned("rows-retired", "scores.csv"):
        if writer == "run":
            fill(folder, [7], method="other")
        else:
            merge([fill(tmp_path / "source", [7], method="other")], folder)
    assert sorted(retired(folder) + column(folder, "rmse")) == [0.5, 1.5, 7.5, 150.5]


def test_a_folder_without_its_cells_does_not_pass_for_an_empty_one(tmp_path):
    shutil.rmtree(fill(tmp_path / "a") / "cells")
    for read in (load_results, lambda folder: merge([folder], tmp_path / "b")):
        with refused("missing-cells"):
            read(tmp_path / "a")


def test_a_table_that_a_spreadsheet_saved_is_kept(tmp_path):
    (fill(tmp_path) / "scores.csv").write_bytes(b"method;rmse;note\r\nm;0,5;caf\xe9\r\n")
    with warned("rows-retired", " 1 "):
        assert column(fill(tmp_path, [])) == [0, 1, 2]
    assert "m;0,5;caf" in (tmp_path / "retired.csv").read_text()


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_failure_that_is_put_right_retires_nothing(tmp_path):
    fill(fill(tmp_path, status="failed", method="-1\t\x1b"), method="-1\t\x1b")
    assert load_results(fill(tmp_path, [])).retired.empty


def hold_open(monkeypatch, pattern, times):
    """As on Windows, where a file that a reader has open can be neither replaced nor removed."""
    refusals = []

    def refusing(original):
        def act(path, *target, **options):
            if Path(*target or [path]).match(pattern) and len(refusals) < times:
                refusals.append(path)
                raise PermissionError(errno.EACCES, "Access is denied")
            return original(path, *target, **options)

        return act

    monkeypatch.setattr(time, "sleep", lambda _: None)
    for name in ("replace", "unlink"):
        monkeypatch.setattr(Path, name, refusing(getattr(Path, name)))
    return refusals


@pytest.mark.filterwarnings("ignore:Retired")
@pytest.mark.parametrize("pattern", ["scores.csv", "retired.csv", "manifest.json", "*.xz", "*.jsonl"])
@pytest.mark.parametrize("times", [3, 1000])
def test_a_file_that_is_held_open_is_waited_for_then_named(tmp_path, monkeypatch, pattern, times):
    fill(tmp_path)
    with monkeypatch.context() as windows:
        refusals = hold_open(windows, pattern, times)
        if times == 3:
            fill(tmp_path, [5], seed=1)
        else:
            with refused("file-in-use", pattern.strip("*")):
                fill(tmp_path, [5], seed=1)
    assert len(refusals) >= 3 and not list(tmp_path.rglob("*.partial"))
    assert column(fill(tmp_path, [5], seed=1)) == [5]
    assert retired(tmp_path) == [0.5, 1.5, 2.5]
