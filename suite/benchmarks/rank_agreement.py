"""Do two runs at different seeds agree on the ranking, and do the ranges of rank hold what they claim?

python -m benchmarks.rank_agreement DIR DIR    two runs, on the scenarios and methods that they share
python -m benchmarks.rank_agreement DIR        random halves of one run's replicates
"""

import sys
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

import qrbench
from benchmarks import table
from qrbench.suite.ranking.boards import scope_board
from qrbench.suite.ranking.entrants import all_rows
from qrbench.suite.ranking.scope import Scope
from qrbench.suite.ranking.standings import RANK_LEVEL

SPLITS = 10


def agreement(one: qrbench.Results, other: qrbench.Results) -> dict[str, float]:
    """Spearman's correlation, the share of ranges that hold the other run's rank, and their mean width."""
    if one.edition != other.edition:
        raise SystemExit("The two runs are of different editions.")
    boards = []
    for own, rival in ((one, other), (other, one)):
        shared = own.scores["method"].isin(rival.scores["method"])
        boards.append(scope_board(Scope.of(replace(own, scores=own.scores[shared]))).set_index("method"))
    names = boards[0]["rank"].dropna().index.intersection(boards[1]["rank"].dropna().index)
    a, b = (board.loc[names] for board in boards)
    both, ranks = pd.concat([a, b]), pd.concat([b, a])["rank"]
    held = (both["rank_low"] <= ranks) & (ranks <= both["rank_high"])
    return {
        "methods": len(names),
        "rank correlation": a["rank"].corr(b["rank"], "spearman"),
        f"coverage of the {RANK_LEVEL:.0%} ranges": held.where(both["rank_low"].notna()).astype(float).mean(),
        "mean width": (both["rank_high"] - both["rank_low"] + 1).mean(),
    }


def halves(results: qrbench.Results) -> Iterator[list[qrbench.Results]]:
    """Two parts that share no random numbers, and so are as independent as runs at two seeds.

    Pairs of replicates with reciprocal starting values stay together, unless a scenario has only one pair.
    Scenarios with one replicate are dealt out whole within their group, which makes the test harder.
    """
    rows, rng = all_rows(results), np.random.default_rng(0)
    counts = rows.groupby("board")["replicate"].transform("max") + 1
    decks = rows["board"].where(counts > 1, rows["scenario_group"])
    cards = (rows["replicate"] // (1 + counts.ge(4))).astype(str).where(counts > 1, rows["board"])
    keys = list(zip(decks, cards))
    for _ in range(SPLITS):
        sides = {
            (deck, card): place % 2
            for deck, own in cards.groupby(decks)
            for place, card in enumerate(rng.permutation(own.unique())[: own.nunique() // 2 * 2])
        }
        side = np.array([sides.get(key, -1) for key in keys])
        yield [replace(results, scores=results.scores.loc[rows.index[side == each]]) for each in (0, 1)]


def main(*folders: str) -> None:
    if len(folders) not in (1, 2):
        raise SystemExit(__doc__)
    runs = [qrbench.load_results(folder) for folder in folders]
    if len(runs) == 2 and set(runs[0].scores["seed"]) & set(runs[1].scores["seed"]):
        raise SystemExit("The two runs share a seed, so they would agree too well.")
    shared = set.intersection(*(set(run.scores["scenario"]) for run in runs))
    runs = [replace(run, scores=run.scores[run.scores["scenario"].isin(shared)]) for run in runs]
    found = pd.DataFrame([agreement(*pair) for pair in ([runs] if len(runs) == 2 else halves(runs[0]))])
    table.header(*found.columns)
    table.row(*(f"{value:.3g}" for value in found.mean()))
    if len(found) > 1:
        print(
            f"The means of {SPLITS} splits. The least correlation was {found['rank correlation'].min():.3g}."
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
