"""From what the user asked for to the series of cells that answer it."""

import dataclasses
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from os import PathLike, fspath
from typing import Any, TypeVar

import cloudpickle
import numpy as np

from qrbench.errors import Coded, InputError, unknown_name
from qrbench.suite.editions import LATEST
from qrbench.suite.runner.parcels import Parcel, field_values
from qrbench.suite.runner.profiles import FORMER_PROFILES, PROFILES
from qrbench.suite.runner.sources import core_code, object_code
from qrbench.suite.runner.sweeps import Sweep, checked_sweep, method_variants, scenario_variants
from qrbench.suite.scenario import Scenario, select_scenarios
from qrbench.suite.store.files import digest
from qrbench.suite.store.manifest import Series
from qrbench.toolkit import registry
from qrbench.toolkit.baselines import Climatology, Persistence
from qrbench.toolkit.method import Method

ScenarioChoice = str | PathLike[str] | Scenario
MethodChoice = str | Method | type[Method]
Named = TypeVar("Named", Scenario, Method)


@dataclass(frozen=True)
class Work:
    """A series, its number of replicates, and the pickles from which a worker computes them."""

    series: Series
    replicates: int
    scenario: bytes
    method: bytes
    unswept: str  # the key that it would have, were its swept values the defaults


@dataclass(frozen=True)
class Plan:
    scenarios: list[Scenario]
    methods: list[Method]
    work: dict[str, Work]  # by the series' key
    edition: int

    def with_replicates(self, counts: Mapping[str, int]) -> "Plan":
        """With so many of each scenario."""
        work = {k: dataclasses.replace(w, replicates=counts[w.series.scenario]) for k, w in self.work.items()}
        return dataclasses.replace(self, work=work)


def make_plan(
    scenario_choices: Sequence[ScenarioChoice],
    method_choices: Sequence[MethodChoice],
    profile_name: str | None,
    replicates: int | None,
    seed: int,
    sweep: Mapping[str, object],
    edition: int = LATEST,
) -> Plan:
    """Whatever is not chosen comes from the profile; chosen scenarios without a profile get the core set."""
    profiles = FORMER_PROFILES.get(edition, PROFILES)
    if profile_name is not None and profile_name not in profiles:
        raise unknown_name("profile", profile_name, profiles)
    profile = profiles[profile_name or "quick"]
    scenarios = _with_data(_scenarios(scenario_choices or profile.scenarios, edition))
    if not method_choices and scenario_choices and profile_name is None:
        method_choices = [kind for kind in registry.methods().values() if kind.core]
        method_choices += [Persistence, Climatology] * any(scenario.real for scenario in scenarios)
    methods = _methods(method_choices or profile.methods)
    checked = checked_sweep(sweep, methods)

    studies: list[tuple[Scenario, Sweep, int]] = []
    for scenario in scenarios:
        usual = profile.linear_replicates if scenario.cheap else profile.other_replicates
        count = replicates or scenario.origins or profile.replicates_of.get(scenario.name, usual)
        studies.append((scenario, checked, min(count, scenario.origins or count)))
        studies += [
            (scenario, checked_sweep({extra.key: extra.values}, methods), replicates or extra.replicates)
            for extra in profile.sweeps
            if extra.scenario == scenario.name and not checked
        ]
    return Plan(scenarios, methods, dict(_work(studies, methods, seed)), edition)


def _work(
    studies: list[tuple[Scenario, Sweep, int]], methods: list[Method], seed: int
) -> Iterator[tuple[str, Work]]:
    parcels = {type(method): Parcel.of(type(method)) for method in methods}
    for base, sweep, replicates in studies:
        variants = [variant for method in methods for variant in method_variants(method, sweep)]
        packed = [cloudpickle.dumps((parcels[type(each)], field_values(each))) for _, each in variants]
        for scenario_point, scenario in scenario_variants(base, sweep):
            pickled = cloudpickle.dumps(scenario)
            for (method_point, method), parcel in zip(variants, packed):
                codes, settings = parcels[type(method)], _exact(field_values(method))
                series = Series(
                    scenario=base.name,
                    method=method.name,
                    seed=seed,
                    sweep=scenario_point | method_point,
                    method_code=digest([codes.code, settings], 12),
                    core_code=core_code(),
                )
                unswept = series.model_copy(update={"sweep": {}}).key(scenario.fingerprint)
                yield series.key(scenario.fingerprint), Work(series, replicates, pickled, parcel, unswept)


def _exact(value: Any) -> Any:
    """A setting in JSON's types, with nothing rounded or cut short as it is in a repr."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        value = {"class": type(value).__qualname__, **vars(value)}
    if isinstance(value, Mapping):
        return {str(key): _exact(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_exact(item) for item in value]
    if isinstance(value, set | frozenset):
        return sorted(map(repr, value))
    if value is None or isinstance(value, int | float | str):
        return value
    return object_code(value)


def _scenarios(choices: Sequence[ScenarioChoice], edition: int) -> list[Scenario]:
    found: list[Scenario] = []
    for choice in choices:
        found += select_scenarios([choice if isinstance(choice, Scenario) else fspath(choice)], edition)
    return _distinct(found, [scenario.fingerprint for scenario in found], "scenarios")


def _with_data(scenarios: list[Scenario]) -> list[Scenario]:
    """Real records whose data are missing or changed are left out, and no cell is stored for them."""
    faults: dict[str, InputError] = {}
    for scenario in scenarios:
        try:
            scenario.require_data()
        except InputError as error:
            faults[scenario.name] = error
    if faults and len(faults) == len(scenarios):
        raise next(iter(faults.values()))
    for code in dict.fromkeys(error.code for error in faults.values()):
        names = [name for name, error in faults.items() if error.code == code]
        warnings.warn(Coded(code, f"Left out: {', '.join(names)}. {faults[names[0]]}"), stacklevel=4)
    return [scenario for scenario in scenarios if scenario.name not in faults]


def _methods(choices: Sequence[MethodChoice]) -> list[Method]:
    found: list[Method] = []
    for choice in choices:
        if isinstance(choice, str):
            found += registry.select_methods([choice])
        elif isinstance(choice, Method):
            found.append(choice)
        elif isinstance(choice, type) and issubclass(choice, Method):
            found.append(choice())
        else:
            raise InputError(f"{choice!r} is neither a method's name, 'file.py:Class' nor a Method.")
    for method in found:
        type(method).name = method.name or type(method).__name__
    return _distinct(found, [(type(method), _exact(field_values(method))) for method in found], "methods")


def _distinct(found: list[Named], identities: list[Any], kind: str) -> list[Named]:
    """Each name once. Rows are told apart by name, so two different things may not share one."""
    seen: dict[str, Any] = {}
    for item, identity in zip(found, identities):
        if seen.setdefault(item.name, identity) != identity:
            raise InputError(
                f"Two different {kind} are named {item.name!r}. Rename one, or sweep with --set.",
                code="duplicate-name",
            )
    return list({item.name: item for item in found}.values())
