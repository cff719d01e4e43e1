"""Accuracy against cost."""

import numpy as np
import pandas as pd
import seaborn
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, FuncFormatter, LogLocator, NullLocator, PercentFormatter

from qrbench.report.colours import colour, marker
from qrbench.report.figures.canvas import DPI, label
from qrbench.report.figures.labels import name_points


def on_front(cost: np.ndarray, loss: np.ndarray) -> np.ndarray:
    """True where no other point is as good in both and better in one."""
    as_good = (cost[:, None] <= cost) & (loss[:, None] <= loss)
    return (as_good & ~as_good.T).sum(axis=0) == 0


def scatter(points: pd.DataFrame, x_label: str, y_label: str, win_rate: bool) -> Figure:
    """`points` has the columns method, family, cost, value, low, high, front and narrow (drawn hollow)."""
    width, height = (11, 7) if len(points) > 12 else (7, 4.2)
    figure = Figure(figsize=(width, height), dpi=DPI)
    with seaborn.axes_style("whitegrid", {"grid.color": "#eceef2", "font.family": "sans-serif"}):
        axes = figure.add_axes((0.75 / width, 0.5 / height, 1 - 1.05 / width, 1 - 1.05 / height))
    front = points[points["front"]].sort_values("cost")
    [steps] = axes.step(
        front["cost"], front["value"], where="post", color="#d5d9e0", linewidth=3, label="Pareto front"
    )
    for family, members in points.groupby("family"):
        hue = colour(str(family))
        axes.vlines(members["cost"], members["low"], members["high"], color=hue, alpha=0.35, linewidth=1)
        name = f" {label(str(family))}"  # legends drop a label that starts with an underscore
        axes.plot([], [], marker(str(family)), color=hue, label=name, markersize=7)
        for narrow, part in members.groupby("narrow"):
            face = "white" if narrow else hue
            axes.plot(part["cost"], part["value"], marker(str(family)), color=hue, mfc=face, markersize=7)
    decades = np.log10(points["cost"])
    axes.set(xscale="log", xlabel=x_label, ylabel=y_label)
    room = 0.16 * max(np.ptp(decades), 1)  # for the names
    axes.set_xlim(10 ** (decades.min() - room), 10 ** (decades.max() + room))
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 3) if np.ptp(decades) < 4 else (1,)))
    axes.xaxis.set_major_formatter(
        FuncFormatter(lambda x, _: f"{x:g}" if x < 1000 else EngFormatter(sep="")(x))
    )
    axes.xaxis.set_minor_locator(NullLocator())
    margin = 0.12 * (np.ptp(points["value"]) or abs(points["value"].iloc[0]) or 1)
    low, high = points["value"].min() - margin, points["value"].max() + margin
    if win_rate:
        low, high = max(low, -0.04), min(high, 1.04)
        axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.set_ylim(low, high)
    figure.legend(loc="upper center", ncols=int(width / 1.7), frameon=False)
    names, leftward = list(points["method"].map(label)), list(points["front"])  # the front runs to the right
    name_points(
        axes, points[["cost", "value"]].to_numpy(), names, leftward, np.asarray(steps.get_path().vertices)
    )
    return figure
