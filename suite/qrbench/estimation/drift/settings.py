"""How the factors on Q and R are taken to move."""

from dataclasses import dataclass, replace

from qrbench import checks
from qrbench.errors import InputError

RATES = ("Q_wander", "R_wander", "Q_jumps", "R_jumps")


@dataclass(frozen=True)
class Drift:
    """In the long run, the logarithm of a factor that moves is N(0, spread²).

    From row to row it takes a step whose standard deviation is its `wander`, and with the probability
    `jumps` it is drawn afresh. Where both are zero, the factor stays 1. `coupling` is the correlation
    between the moves of the two: at 1, the errors grow and shrink together.
    `memory` is only to be read: about how many rows the estimate of a factor rests on.
    """

    Q_wander: float = 0.0
    R_wander: float = 0.0
    Q_jumps: float = 0.0
    R_jumps: float = 0.0
    spread: float = 1.5
    coupling: float = 0.0
    memory: float | None = None

    def __post_init__(self) -> None:
        spread = checks.number(self.spread, "The spread of a drift", positive=True)
        if not abs(checks.number(self.coupling, "The coupling")) <= 1:
            raise InputError(f"The coupling must be between -1 and 1, not {self.coupling}.")
        for name in RATES:
            most = spread if name.endswith("wander") else 0.5
            if not 0 <= checks.number(getattr(self, name), name) < most:
                raise InputError(f"{name} must be at least 0 and below {most:g}, not {getattr(self, name)}.")

    @property
    def moving(self) -> tuple[str, ...]:
        """Which of "Q" and "R" are not held."""
        return tuple(sorted({name[0] for name in RATES if getattr(self, name)}))

    def only(self, names: tuple[str, ...]) -> "Drift":
        """With the others of "Q" and "R" held."""
        return replace(self, **{name: 0.0 for name in RATES if name[0] not in names})
