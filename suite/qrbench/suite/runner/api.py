"""qrbench.run"""

import shlex
import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, closing
from itertools import chain
from numbers import Integral, Real
from os import PathLike, fspath
from pathlib import Path
from typing import Any

from qrbench.errors import Coded, InputError, counted
from qrbench.suite.editions import LATEST, chosen_edition
from qrbench.suite.protocol import COLUMNS
from qrbench.suite.runner.against import add_rivals, covering
from qrbench.suite.runner.cluster import Cluster
from qrbench.suite.runner.local import available_cores, compute_locally
from qrbench.suite.runner.plan import MethodChoice, Plan, ScenarioChoice, make_plan
from qrbench.suite.runner.profiles import DEFAULT_TIMEOUT, default_folder
from qrbench.suite.runner.progress import showing_progress
from qrbench.suite.runner.released import carry_over_scenarios
from qrbench.suite.runner.sources import core_code
from qrbench.suite.runner.sweeps import is_scenario_key
from qrbench.suite.runner.task import CONTRACT, Task
from qrbench.suite.scenario.code import is_built_in
from qrbench.suite.seeds import TUNING, seed_of
from qrbench.suite.store import Results, Store, load_results
from qrbench.suite.store.cells import Cell
from qrbench.suite.store.manifest import Manifest, Verdict, describe_method, describe_scenario
from qrbench.suite.store.provenance import commit, describe_run, this_machine
from qrbench.suite.store.reference import Reference
from qrbench.suite.store.results import edition_of
from qrbench.suite.tracks import track_named

_TESTED = Verdict(code="ok", reason="qrbench's tests hold it to the contract")


def run(
    scenarios: ScenarioChoice | Iterable[ScenarioChoice] | None = None,
    methods: MethodChoice | Iterable[MethodChoice] | None = None,
    *,
    profile: str | None = None,
    replicates: int | None = None,
    seed: int | str = 0,
    sweep: Mapping[str, Any] | None = None,
    jobs: int | None = None,
    timeout: float = DEFAULT_TIMEOUT,
    scheduler: str | None = None,
    out: str | PathLike[str] | None = None,
    progress: bool = False,
    edition: int | None = None,
    track: str | None = None,
    against: str | PathLike[str] | None = None,
) -> Results:
    """Run methods on scenarios, computing only the cells that `out` lacks.

    Parameters
    ----------
    scenarios, methods
        Names, globs, files or objects. What is not given comes from the profile, but scenarios named without
        a profile get the core set of methods.
    profile
        A set of scenarios, methods and replicates: "quick" (the default), "full" or "sweeps".
    replicates
        How many truths each scenario simulates. By default, the profile's.
    seed
        Of all random numbers. It may be "commit", for a published run.
    sweep
        Scenario keys or method settings to vary, as {key: values}. Several give every combination.
    jobs
        The number of local worker processes. By default, one for each core.
    timeout
        The seconds that a cell may take, compiling aside.
    scheduler
        The address of a Dask scheduler, whose workers then compute the cells in place of local ones.
    out
        The result folder. By default, one under `results`.
    progress
        Show how far the run has come.
    edition
        Of the protocol. By default that of `out`, and the latest for a new folder.
    track
        Stands for its scenarios, with the full profile's replicates and the baselines.
    against
        "reference", or a result folder. Only `methods` are then computed, and the scores of all others are
        copied from there.

    Returns
    -------
    Results
        All that `out` now holds.

    Examples
    --------
    >>> import qrbench
    >>> results = qrbench.run("ar1", ["oracle", "first-guess"], replicates=2, jobs=1, out="baselines")
    >>> results.scores["status"].tolist()
    ['ok', 'ok', 'ok', 'ok']
    """
    chosen_scenarios, chosen_methods = _listed(scenarios, "scenario"), _listed(methods, "method")
    if track is not None and chosen_scenarios:
        raise InputError("--track is a fixed list of scenarios: leave out --scenario.", code="bad-option")
    if against is not None and not chosen_methods:
        raise InputError("--against needs a --method to rank.", code="bad-option")
    if against is not None and (profile or sweep or seed != 0):
        raise InputError(
            "--against takes no --profile, --set or --seed: the reference fixes those. To develop a method "
            "on another seed, leave --against out, and name its rivals with --method.",
            code="bad-option",
        )
    if against is not None and track is None and not chosen_scenarios:
        track = "linear"
    chosen = bool(scenarios or methods or sweep)
    folder = Path(out) if out is not None else default_folder(profile, chosen, track, against is not None)
    seed = seed_of(commit()) if seed == "commit" else seed
    _check_numbers(replicates=(replicates, 1), seed=(seed, 0), jobs=(jobs, 1))
    if not isinstance(timeout, Real) or not timeout > 0:
        raise InputError(
            f"--timeout must be a positive number of seconds, not {timeout!r}.", code="bad-option"
        )
    if scheduler is not None and jobs is not None:
        raise InputError("--jobs is for local runs: with --scheduler, every thread of every worker is used.")
    reference = Reference.read(against if against == "reference" else Path(against)) if against else None
    edition = chosen_edition(edition, edition_of(folder), folder)
    if reference:
        chosen_edition(reference.manifest.edition, edition, folder)
    elif seed == TUNING:
        text = f"Settings are tuned on seed {TUNING}, so its scores flatter the methods that have any."
        warnings.warn(Coded("tuning-seed", text), stacklevel=2)
    baselines = (
        ["first-guess", "persistence", "climatology"] if track == "real" else ["oracle", "first-guess"]
    )
    baselines *= bool(track and chosen_methods and not reference)
    plan = make_plan(
        track_named(track, edition).scenarios if track is not None else chosen_scenarios,
        [*chosen_methods, *baselines],
        profile or ("full" if track else None),
        replicates,
        reference.seed if reference else int(seed),
        sweep or {},
        edition,
    )
    if reference:
        reference = covering(reference, plan.scenarios, replicates)
        plan = plan.with_replicates(reference.replicates)
    options = [
        ("edition", edition if edition != LATEST else None),
        ("against", against and Path(against).name),
        ("profile", profile),
        ("track", track),
        *(("scenario", _public_name(choice)) for choice in chosen_scenarios),
        *(("method", _public_name(choice)) for choice in chosen_methods),
        ("replicates", replicates),
        ("seed", seed or None),
        *(("set", f"{key}={_joined(values)}") for key, values in (sweep or {}).items()),
        ("timeout", f"{timeout:g}" if timeout != DEFAULT_TIMEOUT else None),
    ]
    words = [word for name, value in options if value is not None for word in (f"--{name}", str(value))]
    execute(
        plan, folder, shlex.join(["qrbench", "run", *words]), jobs, timeout, scheduler, progress, reference
    )
    return load_results(folder)


def execute(
    plan: Plan,
    folder: Path,
    command: str,
    jobs: int | None,
    timeout: float,
    scheduler: str | None,
    progress: bool,
    reference: Reference | None = None,
) -> None:
    """Bring the folder up to date with the plan."""
    with ExitStack() as stack:
        cluster = stack.enter_context(closing(Cluster(scheduler))) if scheduler is not None else None
        store = stack.enter_context(Store.open(folder, plan.edition))
        carry_over_scenarios(store, plan.scenarios)
        if reference:
            add_rivals(store, reference)
        done = _finished_replicates(store, plan, timeout)
        stored = sum(map(len, done.values()))
        missing = sum(work.replicates for work in plan.work.values()) - stored
        checks = _contracts_to_check(plan, store.manifest, done, timeout)
        _declare(plan, store, command, computes=missing > 0)

        def meet(machine: str, description: dict[str, str]) -> None:
            if machine not in store.manifest.machines:
                store.manifest.machines[machine] = description
                store.save_manifest()

        copies = _copies(plan, done)
        known = [cell for cell in store.cells() if cell.replicate in done.get(cell.series, ())]
        tasks = chain(checks, _tasks(plan, done, copies, timeout))
        if cluster:
            cells = cluster.compute(tasks, meet)
        else:
            cells = compute_locally(tasks, max(1, min(jobs or available_cores(), missing)))
        with showing_progress(missing, stored, progress) as advance, closing(cells):
            for cell in chain(known, cells):
                if cell.replicate == CONTRACT:
                    _record_verdict(cell, plan, store)
                    continue
                new = [] if cell.replicate in done.get(cell.series, ()) else [cell]
                for each in (*new, *map(cell.in_series, copies.get((cell.series, cell.replicate), ()))):
                    store.add(each)
                    advance(each.row["status"])


def _finished_replicates(store: Store, plan: Plan, timeout: float) -> dict[str, set[int]]:
    """What needs no computing. A failure may not recur; a timeout would, unless the limit has grown."""
    done = defaultdict(set)
    for cell in store.cells():
        status = cell.row["status"]
        again = status == "failed" or (status == "timeout" and timeout > (cell.details.get("timeout") or 0))
        if cell.series in plan.work and cell.replicate < plan.work[cell.series].replicates and not again:
            done[cell.series].add(cell.replicate)
    return done


def _copies(plan: Plan, done: dict[str, set[int]]) -> dict[tuple[str, int], list[str]]:
    """A sweep's point at the defaults repeats the plain series. For each cell of that, who lacks a copy."""
    copies = defaultdict(list)
    for key, work in plan.work.items():
        if work.unswept != key and (plain := plan.work.get(work.unswept)):
            for replicate in set(range(min(work.replicates, plain.replicates))) - done.get(key, set()):
                copies[work.unswept, replicate].append(key)
    return copies


def _tasks(
    plan: Plan, done: dict[str, set[int]], copies: dict[tuple[str, int], list[str]], timeout: float
) -> Iterator[Task]:
    """Replicate by replicate, so that an unfinished run is a smaller one and its pace is representative."""
    copied = {(key, replicate) for (_, replicate), keys in copies.items() for key in keys}
    for replicate in range(max(work.replicates for work in plan.work.values())):
        for key, work in plan.work.items():
            wanted = replicate < work.replicates and (key, replicate) not in copied
            if wanted and replicate not in done.get(key, ()):
                yield _task(plan, key, replicate, timeout)


def _task(plan: Plan, key: str, replicate: int, timeout: float) -> Task:
    work = plan.work[key]
    return Task(key, replicate, work.series.seed, float(timeout), work.scenario, work.method, plan.edition)


def _contracts_to_check(
    plan: Plan, manifest: Manifest, done: dict[str, set[int]], timeout: float
) -> list[Task]:
    """One for each version of a method that has no verdict, or one that may not recur."""
    if plan.edition != LATEST:
        return []
    tested = {each.name for each in plan.methods if is_built_in(type(each)) and each == type(each)()}
    keys = {}
    for key, work in plan.work.items():
        series, verdict = work.series, manifest.contracts.get(work.series.version)
        if series.method in tested and all(map(is_scenario_key, series.sweep)):
            manifest.contracts[series.version] = _TESTED
        elif (
            verdict is None
            or timeout > (verdict.timeout or timeout)
            or (verdict.code == "contract-failed" and len(done.get(key, ())) < work.replicates)
        ):
            keys[series.version] = key
    return [_task(plan, key, CONTRACT, timeout) for key in keys.values()]


def _record_verdict(cell: Cell, plan: Plan, store: Store) -> None:
    series, code, reason = plan.work[cell.series].series, cell.row["status"], cell.row["reason"]
    if code == "failed":
        code, reason = "contract-failed", f"in the contract's checks, {reason}"
    if code == "timeout":
        code, reason = "contract-not-run", f"the contract's checks gave {reason}; raise --timeout"
    store.manifest.contracts[series.version] = Verdict(
        code=code, reason=reason, timeout=cell.details.get("timeout")
    )
    store.save_manifest()
    if code != "ok":
        warnings.warn(Coded(code, f"{series.method} is scored but not ranked: {reason}."), stacklevel=4)


def _declare(plan: Plan, store: Store, command: str, computes: bool) -> None:
    manifest, before = store.manifest, store.manifest.series
    manifest.add_columns(COLUMNS)
    manifest.adopt(
        {key: work.series for key, work in plan.work.items()},
        {scenario.name: describe_scenario(scenario, plan.edition) for scenario in plan.scenarios},
        {method.name: describe_method(method) for method in plan.methods},
    )
    if computes or manifest.series != before:
        manifest.provenance.append(describe_run(command))
        manifest.machines.setdefault(*this_machine())
    store.save_manifest()

    older = {key for key, series in manifest.series.items() if series.core_code not in ("", core_code())}
    if older and (count := sum(cell.series in older for cell in store.cells())):
        warnings.warn(
            Coded(
                "old-revision",
                f"{store.folder} still shows {counted(count, 'row')} from another revision of qrbench's "
                "numerics, which this run does not cover. Repeat their commands to renew them.",
            ),
            stacklevel=4,
        )


def _listed(choices: Any, kind: str) -> list[Any]:
    if choices is None:
        return []
    listed = list(choices) if isinstance(choices, Iterable) and not isinstance(choices, str) else [choices]
    if not listed:
        raise InputError(f"The list of {kind}s is empty. Name one, or pass None for the profile's.")
    return listed


def _check_numbers(**numbers: tuple[object, int]) -> None:
    for name, (value, least) in numbers.items():
        if value is not None and not (isinstance(value, Integral) and least <= int(value) < 2**63):
            raise InputError(
                f"--{name} must be a whole number from {least} up, not {value!r}.", code="bad-option"
            )


def _public_name(choice: Any) -> str:
    """A choice as provenance records it: a file by its name alone, as folders may name their owner."""
    if not isinstance(choice, str | PathLike):
        return choice.name
    return Path(choice).name if ".py:" in fspath(choice) or Path(choice).is_file() else fspath(choice)


def _joined(values: Any) -> str:
    return ",".join(map(str, _listed(values, "value")))
