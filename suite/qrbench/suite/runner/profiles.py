"""The profiles. A profile picks scenarios, methods and replicates; it never changes a scenario."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

from qrbench.suite.editions import FIRST, SECOND

DEFAULT_TIMEOUT = 900.0


@dataclass(frozen=True)
class Sweep:
    scenario: str
    key: str
    values: tuple[float | str, ...]
    replicates: int


@dataclass(frozen=True)
class Profile:
    scenarios: tuple[str, ...]
    methods: tuple[str, ...]
    linear_replicates: int
    other_replicates: int
    sweeps: tuple[Sweep, ...] = ()
    replicates_of: Mapping[str, int] = field(default_factory=dict)  # scenarios that are an exception


_QUICK = Profile(
    scenarios=(
        *("ar1", "l63-additive", "l63-parametric", "l63-multiplicative"),
        *("l96-sparse-misspecified-r", "l96-small-ensemble", "drawn-linear", "drawn-lorenz63"),
    ),
    methods=(
        "oracle",
        "first-guess",
        "desroziers",
        "berry-sauer",
        "bayes-grid",
        "zhu-iewpf",
        "em-fast",
        "auto",
    ),
    linear_replicates=2,
    other_replicates=2,
    replicates_of={"drawn-linear": 6},
)
_SWEEPS = (
    Sweep("l96-sparse", "members", (10, 20, 40), replicates=5),
    Sweep("linear-2d", "window", (100, 300, 1000, 3000, 10000), replicates=10),
    Sweep("ar1", "first_guess", (0.01, 0.1, 1, 10, 100), replicates=10),
    Sweep("l63-joint", "filter.kind", ("enkf", "3dvar", "4dvar", "ienks", "eda", "4denvar"), replicates=5),
)
_SECOND_SWEEPS = (*_SWEEPS[:3], replace(_SWEEPS[3], values=("enkf", "3dvar", "4dvar", "ienks")))
# Each replicate of a drawn scenario is another system, so those need the most.
_FULL = Profile(
    scenarios=("*",),
    methods=("*", "em-fast+inflation-miyoshi", "belanger+em-eks", "belanger+bayes-normal"),
    linear_replicates=6,
    other_replicates=2,
    replicates_of={
        "drawn-linear": 48,
        "drawn-oscillator": 24,
        "drawn-lorenz63": 24,
        "drawn-lorenz96": 20,
        "drawn-field": 16,
        "drawn-misspecified": 24,
    },
)
PROFILES = {
    "quick": _QUICK,
    "full": _FULL,
    "sweeps": replace(_FULL, scenarios=tuple(sweep.scenario for sweep in _SWEEPS), sweeps=_SWEEPS),
}

_FIRST_SWEEPS = (
    Sweep("l96-sparse", "members", (10, 20, 40), 3),
    Sweep("linear-2d", "window", (100, 300, 1000, 3000, 10000), 10),
    Sweep("l96-sparse", "density", (0.25, 0.5, 1), 3),
    Sweep("ar1", "first_guess", (0.0025, 0.01, 0.1, 1, 10, 100), 10),
)
# As the protocol's earlier editions had them.
FORMER_PROFILES = {
    FIRST: {
        "quick": replace(_QUICK, scenarios=_QUICK.scenarios[:5]),
        "full": Profile(("*",), ("*",), 20, 5, _FIRST_SWEEPS),
    },
    SECOND: {
        "quick": replace(_QUICK, scenarios=_QUICK.scenarios[:6]),
        "full": Profile(("*",), ("*",), 10, 5, _SECOND_SWEEPS, {"ocean": 3}),
    },
}


def default_folder(
    profile: str | None, chosen: bool, track: str | None = None, against: bool = False
) -> Path:
    """Where results go without --out. `chosen`: the user named scenarios, methods or a sweep."""
    return Path("results") / ("against" if against else track or profile or ("run" if chosen else "quick"))
