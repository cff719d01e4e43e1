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
from qrbench.suite.ranking.scope import Scope
from qrbench.suite.ranking.standings import RANK_LEVEL

SPLITS = 10


def agreement(one: qrbench.Results, other: qrbench.Results) -> dict[str, float]:
    """Spearman's correlation, the share of ranges that hold the other run's rank, and their mean width."""
    if one.edition != other.edition:
        raise SystemExit("The two runs are of different editions.")
    boards = []
    for own, rival in ((one, other), (other, one)):
        rows = own.scores
        shared = rows["scenario"].isin(rival.scores["scenario"]) & rows["method"].isin(rival.scores["method"])
        boards.append(scope_board(Scope.of(replace(own, scores=rows[shared]))).set_index("method"))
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
    """Of the scenarios with four replicates or more. Pairs with reciprocal first guesses stay together."""
    rows, rng = results.scores, np.random.default_rng(0)
    pairs = rows.groupby("scenario")["replicate"].max().add(1).floordiv(2)
    for _ in range(SPLITS):
        sides = {
            (name, pair): place % 2
            for name, count in pairs.items()
            for place, pair in enumerate(rng.permutation(count)[: count // 2 * 2])
        }
        side = np.array([sides.get(key, -1) for key in zip(rows["scenario"], rows["replicate"] // 2)])
        yield [replace(results, scores=rows[side == each]) for each in (0, 1)]


def main(*folders: str) -> None:
    if len(folders) not in (1, 2):
        raise SystemExit(__doc__)
    runs = [qrbench.load_results(folder) for folder in folders]
    if len(runs) == 2 and set(runs[0].scores["seed"]) & set(runs[1].scores["seed"]):
        raise SystemExit("The two runs share a seed, so they would agree too well.")
    found = pd.DataFrame([agreement(*pair) for pair in ([runs] if len(runs) == 2 else halves(runs[0]))])
    table.header(*found.columns)
    table.row(*(f"{value:.3g}" for value in found.mean()))


if __name__ == "__main__":
    main(*sys.argv[1:])
