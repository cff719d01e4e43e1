"""The scores behind `--against reference` are those of the committed run, and still hold."""

from pathlib import Path

import pytest

import qrbench
from qrbench.suite.store.reference import Reference
from qrbench.suite.tracks import TRACKS

COMMITTED = Path(__file__).parents[3] / "results" / "reference"


@pytest.fixture(scope="module")
def shipped():
    return Reference.read("reference")


def test_they_are_a_published_run_of_every_track(shipped):
    assert not shipped.manifest.rivals.trial
    assert set(shipped.replicates) == {name for track in TRACKS.values() for name in track.scenarios}


def test_they_are_the_committed_scores(shipped):
    assert {cell.line for cell in shipped.cells} == {cell.line for cell in Reference.read(COMMITTED).cells}


def test_the_seed_still_gives_the_data_that_they_were_scored_on(shipped, tmp_path):
    again = qrbench.run("drawn-linear", "first-guess", replicates=3, seed=shipped.seed, jobs=1, out=tmp_path)
    stored = [
        (cell.replicate, cell.row["crps"])
        for cell in shipped.cells
        if (series := shipped.manifest.series[cell.series]).scenario == "drawn-linear"
        and series.method == "first-guess"
    ]
    assert list(again.scores["crps"]) == pytest.approx([crps for _, crps in sorted(stored)[:3]], rel=1e-4)
