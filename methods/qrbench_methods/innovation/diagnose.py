from typing import Any, Literal

import numpy as np

import qrbench
from qrbench import Estimate, InputError, Method, NotApplicableError, Problem, Symmetric
from qrbench.toolkit import Filter, analyse, forecast
from qrbench_methods._systems import settled

_MOST_CORRELATED = 2000  # sensors, whose R is made dense on its way into the structure


class Diagnose(Method):
    """Runs the filter with the starting values, and hands its departures to `qrbench diagnose`.

    It scores that command's very code, as a centre would use it: one pass, and Q stays as it is. Sensors that
    share a variance are one type. `estimator` is the command's `--method`; the two fits against distance need
    the sensors' positions. If R is correlated by distance, Desroziers' covariances by distance are projected
    onto that structure. Any other R comes out uncorrelated, and a type with no positive estimate keeps its
    starting value. A table of departures cannot say that an axis is periodic, so pairs across the edge count
    as far apart.
    """

    name = "diagnose"
    revision = 1
    family = "innovation"
    mark = "improved"
    no_published_form = (
        "It scores the command `qrbench diagnose` as it is, with its own choice of bins and of correlation "
        "shapes. The sources leave those to the user."
    )
    estimates = ("R",)
    source = "Desroziers et al. (2005); Hollingsworth and Lönnberg (1986); Dee and da Silva (1999)"
    source_checked = "It calls the command, whose estimators have their own tests."
    needs = "any filter; for the fits against distance, positions"
    cost = "one filter pass"
    assumes = ()

    estimator: Literal["desroziers", "hollingsworth-lonnberg", "dee-da-silva"] = "desroziers"

    def skip_reason(self, problem: Problem) -> str | None:
        return None if "R" in problem.unknown else "it estimates only R, and R is known"

    def estimate(self, problem: Problem, rng: np.random.Generator) -> Estimate:
        import pandas as pd  # a slow import, which listing the methods does not need

        structure, variances = problem.R_structure, problem.R0.diagonal()
        types = structure.cell[structure.envelope.diagonal]
        table = _departures(problem, rng)
        sensors = table.pop("sensor")
        # In units of the first guess, so that sensors whose variances are tied in any ratio can be pooled.
        spreads = np.sqrt(np.where(variances > 0, variances, 1.0))
        table |= {name: table[name] / spreads[sensors] for name in ("omb", "oma")}
        try:
            found = qrbench.diagnose(pd.DataFrame(table | {"type": types[sensors]}), method=self.estimator)
        except InputError as error:
            raise NotApplicableError(str(error).rstrip(".")) from None
        groups = [each for each in found.groups if self.estimator in each["estimates"]]
        if not groups:
            raise NotApplicableError(found.groups[0]["skipped"][self.estimator])
        factors = np.ones(problem.p)
        for group in groups:
            if (factor := group["estimates"][self.estimator]["R"]) > 0:
                factors[types == int(group["by"]["type"])] = factor
        R: Any = factors * variances
        curve = groups[0].get("by_distance", {}) if self.estimator == "desroziers" else {}
        if (
            structure.kind == "distance"
            and len(groups) == 1
            and "R" in curve
            and problem.p <= _MOST_CORRELATED
        ):
            R = np.sqrt(np.outer(R, R)) * _correlations(problem, curve)
        return Estimate(R=structure.project(Symmetric.of(R)), passes=1)


def _departures(problem: Problem, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """The columns of the table, with a row for each value once the filter has settled."""
    f, counts, sites = Filter(problem, rng), settled(problem), problem.sites
    omb, oma = np.full((2, *f.observations.shape), np.nan)
    while forecast(f):
        analyse(f)
        if counts[f.time]:
            omb[f.time, f.seen], oma[f.time, f.seen] = f.innovation[f.seen], f.residual[f.seen]
    rows, sensors = np.nonzero(np.isfinite(omb))
    table = {"time": rows, "sensor": sensors, "omb": omb[rows, sensors], "oma": oma[rows, sensors]}
    if sites is None or (sites.axes > 2 and not sites.sphere):
        return table
    places = sites.positions[rows % len(sites.positions), sensors].T
    if not sites.sphere:
        return table | dict(zip("xy", places[::-1]))
    lat, lon = np.arctan2(places[2], np.hypot(*places[:2])), np.arctan2(places[1], places[0])
    return table | {"lat": np.degrees(lat), "lon": np.degrees(lon)}


def _correlations(problem: Problem, curve: dict[str, Any]) -> np.ndarray:
    """Between all sensors, from the command's curve, whose first point is each sensor with itself."""
    assert problem.sites is not None
    first, second = np.indices((problem.p, problem.p)).reshape(2, -1)
    between = np.interp(
        problem.sites.distances(0, first, second), curve["distance"][1:], curve["R_correlation"][1:]
    )
    return np.where(first == second, 1.0, np.nan_to_num(between)).reshape(problem.p, problem.p)
