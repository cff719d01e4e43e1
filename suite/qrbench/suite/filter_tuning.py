"""A reference filter's inflation and localisation: those with the least CRPS, given the true errors."""

import math
import re
from collections.abc import Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from itertools import product
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from qrbench.assimilation.estimate import States
from qrbench.assimilation.smoothers import smooth
from qrbench.errors import DivergedError, InputError
from qrbench.files.model_file import toml
from qrbench.suite import scores
from qrbench.suite.protocol import stream, true_filter
from qrbench.suite.scenario import Scenario, select_twins
from qrbench.suite.scenario.catalogue import file_of
from qrbench.suite.seeds import TUNING as SEED
from qrbench.suite.store.files import replacing
from qrbench.systems.variational import SCHEMES

INFLATIONS = (1.0, 1.01, 1.02, 1.04, 1.06, 1.08, 1.1, 1.13, 1.16, 1.2, 1.25, 1.3, 1.4, 1.5, 1.75, 2.0)
WIDTHS = tuple(float(f"{digits}e{power}") for power in range(-9, 9) for digits in (1, 1.5, 2, 3, 4, 5, 6, 8))
# A smaller gain is luck, and the present values stay.
_DRAW = 0.005
# Enough replicates for this many true values, within these limits.
_VALUES, _MOST_REPLICATES = 200_000, 4
_NOTE = "  # from `qrbench tune --filter`"
Setting = tuple[float, float | None]


def tune_filters(
    patterns: Iterable[str | Path], members: Sequence[int] = (), write: bool = False, jobs: int = 1
) -> pd.DataFrame:
    """A row for each scenario with an approximate filter, at its own size, its `tuned` ones and `members`."""
    cases = [
        (scenario, size)
        for scenario in select_twins(patterns)
        if not scenario.drawn  # each of its systems gets an inflation as it is drawn
        and not (scenario.linear and scenario._file.filter.kind == "ekf")
        for size in dict.fromkeys([scenario._file.filter.members, *(scenario._file.tuned or ()), *members])
    ]
    if not cases:
        raise InputError(
            "These scenarios are drawn, or use the exact Kalman filter: they need no tuning.",
            code="nothing-to-tune",
        )
    if jobs == 1:
        rows = [_search(*case) for case in cases]
    else:
        with ProcessPoolExecutor(min(jobs, len(cases)), get_context("spawn")) as pool:
            rows = list(pool.map(_search, *zip(*cases)))
    if write:
        for scenario in dict.fromkeys(scenario for scenario, _ in cases):
            _write(scenario, [row for row in rows if row["scenario"] == scenario.name])
    return pd.DataFrame(rows)


def _search(base: Scenario, members: int) -> dict[str, Any]:
    """Downhill from the file's values, so that a tuned file is left as it is."""
    scenario = base.with_overrides({"members": members})

    @cache
    def judge(setting: Setting) -> dict[str, float]:
        with threadpool_limits(1):
            return _judge(scenario, setting)

    start = best = scenario._file.filter.inflation, scenario._file.filter.localisation
    for _ in range(len(INFLATIONS)):
        better = min(_neighbours(best), key=lambda setting: judge(setting)["crps"])
        if not judge(better)["crps"] < (1 - _DRAW) * judge(best)["crps"]:
            break
        best = better
    if math.isinf(judge(best)["crps"]):
        raise InputError(
            f"{base.name}: the filter diverges with all settings near {start}. Start from others."
        )
    figures = judge(best) | {"crps_before": judge(start)["crps"]}
    found = {"scenario": base.name, "members": members, "inflation": best[0], "localisation": best[1]}
    return found | {name: float(f"{value:.4g}") for name, value in figures.items()}


def _neighbours(setting: Setting) -> list[Setting]:
    """One rung along either or both, and two along the inflation, whose first rungs are close."""

    def rungs(ladder: Sequence[float], value: float, reach: int) -> list[float]:
        return [x for x in ladder if x < value][-reach:] + [value] + [x for x in ladder if x > value][:reach]

    inflation, width = setting
    widths: Sequence[float | None] = [None] if width is None else rungs(WIDTHS, width, 1)
    return [
        *product(rungs(INFLATIONS, inflation, 1), widths),
        *product(rungs(INFLATIONS, inflation, 2), [width]),
    ]


def _judge(scenario: Scenario, setting: Setting) -> dict[str, float]:
    """Means over both windows, after the first tenth."""
    try:
        changed = scenario.with_overrides({"filter.inflation": setting[0], "filter.localisation": setting[1]})
    except InputError:  # too wide for the domain
        return {"crps": math.inf}
    first, runs = changed.simulate(SEED, 0), []
    for replicate in range(min(-(-_VALUES // first.truth.size), _MOST_REPLICATES)):
        twin, rng = changed.simulate(SEED, replicate), stream(SEED, scenario.name, replicate, "reference")
        problem = twin.both_windows.at(twin.parameters)
        try:
            if problem.filter in SCHEMES and not (problem.diffuse or twin.extension):  # with no smoother
                states = true_filter(twin, problem, rng)
            else:
                states = smooth(problem, twin.Q, twin.R, rng, extension=twin.extension).filtered
        except DivergedError:
            return {"crps": math.inf}
        kept = slice(problem.steps // 10, None)
        states, truth = States(states.mean[kept], states.variance[kept]), twin.truth[kept]
        errors = [score(states, truth, twin.units) for score in (scores.crps, scores.rmse)]
        runs.append([*errors, scores.coverage(states, truth)])
    means = np.nan_to_num(np.mean(runs, axis=0), nan=math.inf, posinf=math.inf)
    return dict(zip(("crps", "rmse", "coverage"), means.tolist()))


def _write(scenario: Scenario, rows: list[dict[str, Any]]) -> None:
    """Change the lines concerned and no others; the first row is that of the file's own size."""
    path, text = file_of(scenario), scenario.text
    wanted = toml.parse(text, scenario.name)
    for number, row in enumerate(rows):
        values = {key: row[key] for key in ("inflation", "localisation") if row[key] is not None}
        if number == 0:
            wanted.setdefault("filter", {}).update(values)
            for key, value in values.items():
                text = _with_line(text, "filter", key, repr(value))
        else:
            wanted.setdefault("tuned", {})[str(row["members"])] = values
            inline = ", ".join(f"{key} = {value!r}" for key, value in values.items())
            text = _with_line(text, "tuned", str(row["members"]), f"{{ {inline} }}")
    try:
        if toml.parse(text, scenario.name) != wanted:
            raise InputError
    except InputError:
        raise InputError(
            f"{path}: --write needs [filter] and [tuned] as tables with one key a line."
        ) from None
    with replacing(path, text=True) as file:
        file.write(text)


def _with_line(text: str, table: str, key: str, value: str) -> str:
    found = re.search(rf"^\[{table}\].*\n(?:[^\[\n].*\n)*", text := text.rstrip("\n") + "\n", re.MULTILINE)
    if found is None:
        return f"{text}\n[{table}]\n{key} = {value}{_NOTE}\n"
    lines, count = re.subn(rf"(?m)^({key}\s*=\s*)[^#\n]*?(?=\s*(#|$))", rf"\g<1>{value}", found[0])
    return text.replace(found[0], lines if count else f"{lines}{key} = {value}{_NOTE}\n", 1)
