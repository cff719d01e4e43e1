"""Each method against each other one, on the same runs."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from qrbench.suite.ranking.boards import blocks_of
from qrbench.suite.ranking.gaps import filled_losses
from qrbench.suite.ranking.metrics import Metric
from qrbench.suite.ranking.standings import Block, mean_interval, told_apart


@dataclass(frozen=True, eq=False)
class Pairs:
    """The losses that a board ranks by: on the scale of `Metric.excess`, with no run missing."""

    methods: list[str]
    losses: np.ndarray  # (method, run)
    blocks: dict[str, Block]  # by scenario

    @classmethod
    def of(cls, field: pd.DataFrame, metric: Metric) -> "Pairs":
        field = field if field["common"].any() else field.assign(common=True)
        table = filled_losses(field, metric)
        blocks = zip(table.columns.unique("board"), blocks_of(field[field["common"]], table))
        return cls(list(table.index), table.to_numpy(), dict(blocks))

    def on(self, board: str) -> "Pairs":
        losses = self.losses[:, self.blocks[board].columns]
        return Pairs(self.methods, losses, {board: Block(np.arange(losses.shape[1]), 1.0, board)})

    def means(self) -> np.ndarray:
        return mean_interval(self.losses, list(self.blocks.values()))[0]

    def halves(self) -> np.ndarray:
        """(method, method): half the 95% interval of their difference; NaN if the noise is unknown."""
        return mean_interval(self.losses[:, None] - self.losses, list(self.blocks.values()))[1]

    def apart(self, among: list[str], rival: str) -> list[str]:
        """Those of the ranked methods that are told apart from one of them, by the test that makes tiers."""
        found = told_apart(
            self.losses[[self.methods.index(name) for name in among]], list(self.blocks.values())
        )
        return [name for name, clear in zip(among, found[among.index(rival)]) if clear]

    def behind(self, rival: str) -> pd.DataFrame:
        """By method: its `mean` loss less the rival's, and `half` that difference's interval."""
        lead = self.losses - self.losses[self.methods.index(rival)]
        return pd.DataFrame(
            dict(zip(("mean", "half"), mean_interval(lead, list(self.blocks.values())))), self.methods
        )
