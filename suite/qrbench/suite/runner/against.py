"""Running a method alone, beside the reference's scores of all the others."""

import warnings
from collections.abc import Sequence

from qrbench.errors import Coded, InputError
from qrbench.suite.scenario import Scenario
from qrbench.suite.store import Store
from qrbench.suite.store.provenance import this_machine
from qrbench.suite.store.reference import Reference
from qrbench.suite.tracks import TRACKS


def covering(reference: Reference, scenarios: Sequence[Scenario], replicates: int | None) -> Reference:
    """The part of the reference that a run on these scenarios is ranked with."""
    held = reference.replicates
    if missing := [scenario.name for scenario in scenarios if scenario.name not in held]:
        tracks = [track.name for track in TRACKS.values() if held.keys() >= set(track.scenarios)]
        trial = reference.manifest.rivals and reference.manifest.rivals.trial
        raise InputError(
            f"The reference scores{', which are a trial run,' if trial else ''} do not cover "
            f"{', '.join(missing[:3])}{' and others' * (len(missing) > 3)}. "
            f"The tracks that they cover: {', '.join(tracks) or 'none'}.",
            code="not-in-reference",
        )
    for scenario in scenarios:
        if reference.manifest.scenarios[scenario.name].get("fingerprint") != scenario.fingerprint:
            raise InputError(
                f"The reference scores are of another definition of {scenario.name}.", code="other-definition"
            )
    if replicates and replicates > (most := max(held[scenario.name] for scenario in scenarios)):
        raise InputError(f"--replicates: the reference has at most {most} here.", code="not-in-reference")
    if not all(each.linear for each in scenarios) and this_machine()[0] not in reference.manifest.machines:
        text = (
            "The reference was computed on another kind of processor, whose rounding gives chaotic scenarios "
            "other trajectories. Your gaps there are noisier than the others'."
        )
        warnings.warn(Coded("other-machine", text), stacklevel=4)
    return reference.part([scenario.name for scenario in scenarios], replicates)


def add_rivals(store: Store, reference: Reference) -> None:
    """Give the folder the reference's cells, wherever it has none of its own."""
    ours, theirs = store.manifest, reference.manifest
    if other := {series.seed for series in ours.series.values()} - {reference.seed}:
        raise InputError(
            f"{store.folder} holds runs of seed {min(other)}, and the reference has {reference.seed}. "
            "Choose another --out.",
            code="other-seed",
        )
    current = {
        series.place: key
        for key, series in ours.series.items()
        if ours.scenarios[series.scenario]["fingerprint"]
        == theirs.scenarios.get(series.scenario, {}).get("fingerprint")
    }
    series = {key: each for key, each in theirs.series.items() if current.get(each.place, key) == key}
    ours.add_columns(theirs.columns)
    ours.adopt(series, theirs.scenarios, theirs.methods | ours.methods)
    ours.machines |= theirs.machines
    ours.contracts = theirs.contracts | ours.contracts
    ours.provenance = [run for run in theirs.provenance if run not in ours.provenance] + ours.provenance
    ours.rivals = theirs.rivals
    store.save_manifest()
    stored = {(cell.series, cell.replicate) for cell in store.cells()}
    for cell in reference.cells:
        if cell.series in series and (cell.series, cell.replicate) not in stored:
            store.add(cell)
