"""The families of drawn systems. Each function gives a scenario's tables, and the factors that it drew.

The ranges are wide on purpose. Do not narrow one because a method fails in it.
"""

from typing import Any

import numpy as np
from numpy.random import Generator

Tables = dict[str, Any]
Drawn = tuple[Tables, Tables]


def linear(rng: Generator) -> Drawn:
    n = _whole(rng, 1, 10)
    p, radius = int(rng.integers(1, n + 3)), 1 - _spread(rng, 0.005, 0.5)
    F, H = rng.standard_normal((n, n)), rng.standard_normal((p, n)) / np.sqrt(n)
    F = F * radius / abs(np.linalg.eigvals(F)).max() if rng.random() < 0.85 or p < n else np.eye(n)
    r = _spread(rng, 0.01, 100)
    # With fewer sensors than variables, no record could identify a full Q.
    forms = _pick(rng, *_FORMS[: 3 if n <= min(p, 4) else 2]), _pick(rng, *_FORMS[: 3 if p <= 4 else 2])
    errors = _errors(rng, (n, p), (r * _spread(rng, 0.01, 100), r), forms)
    tables = {"model": {"F": F.tolist()}, "observations": {"H": H.tolist()}, "filter": {"kind": "ekf"}}
    tables["prior"] = {"mean": 0.0, "cov": r * _spread(rng, 1, 1000)}  # which must not give Q or R away
    return _sampled(rng, tables | errors, n, p, 1, _whole(rng, 50, 3000), 1000, 0.0)


def oscillator(rng: Generator) -> Drawn:
    """Van der Pol's limit cycle, or Duffing's spring with one well or two."""
    strength, well = _spread(rng, 0.2, 3), _pick(rng, 1.0, -1.0)
    cycle = {"damping": -strength, "saturation": strength}
    spring = {"stiffness": well, "hardening": strength, "damping": _spread(rng, 0.1, 0.5), "saturation": 0.0}
    seen, interval = _pick(rng, [0], [0], [1], [0, 1]), _whole(rng, 1, 20)
    tables = {"model": _pick(rng, cycle, spring), "observations": {"variables": seen}}
    tables["filter"] = _pick(rng, {"kind": "ekf"}, {"kind": "enkf", "members": _whole(rng, 30, 100)})
    sizes = _spread(rng, 3e-4, 0.03), _spread(rng, 0.003, 0.3)
    tables |= _errors(rng, (2, len(seen)), sizes, (_pick(rng, *_FORMS[:2]), "diagonal"))
    return _sampled(rng, tables, 2, len(seen), interval, _whole(rng, 100, 1000), 1000, 0.05 * interval)


def lorenz63(rng: Generator) -> Drawn:
    seen, interval = sorted(rng.choice(3, rng.integers(1, 4), replace=False).tolist()), _whole(rng, 4, 60)
    tables: Tables = {"model": {"rho": rng.uniform(25, 45)}, "observations": {"variables": seen}}
    tables["filter"] = {"kind": _pick(rng, "enkf", "enkf", "denkf"), "members": _whole(rng, 20, 100)}
    sizes = _spread(rng, 0.001, 0.3), _spread(rng, 0.1, 8)
    tables |= _errors(rng, (3, len(seen)), sizes, (_pick(rng, *_FORMS[:2]), _pick(rng, *_FORMS[:2])))
    cycles = min(_whole(rng, 100, 600), 12_000 // interval)
    return _sampled(
        rng, tables, 3, len(seen), interval, cycles, min(1000, 30_000 // interval), 0.01 * interval
    )


def lorenz96(rng: Generator) -> Drawn:
    n, every, interval = int(rng.integers(24, 61)), _pick(rng, 1, 2), int(rng.integers(1, 4))
    p = len(range(0, n, every))
    tables: Tables = {"model": {"size": n, "forcing": rng.uniform(6, 10)}}
    tables["observations"] = {"variables": {"start": 0, "stop": n, "step": every}}
    tables["filter"] = {"kind": _pick(rng, "enkf", "denkf"), "members": (members := _whole(rng, 15, 60))}
    tables["filter"]["localisation"] = min(members / 5, n / 4)
    tables |= _errors(rng, (n, p), (_spread(rng, 3e-4, 0.2), _spread(rng, 0.1, 2)), ("scalar", "scalar"))
    return _sampled(rng, tables, n, p, interval, _whole(rng, 100, 500), 150, 0.05 * interval)


def field(rng: Generator) -> Drawn:
    """A smooth model error on a ring of hundreds or thousands of points, under advection or Lorenz-96."""
    n, chaotic = _whole(rng, 250, 2000), rng.random() < 0.5
    every, interval = (_pick(rng, 1, 2), 1) if chaotic else (_whole(rng, 3, 20), _whole(rng, 1, 4))
    length, r = _spread(rng, 1, 3) if chaotic else _spread(rng, 3, 12), _spread(rng, 0.1, 1)
    Q = {"shape": _pick(rng, "gaussian", "matern"), "length": length}
    q = _spread(rng, 0.002, 0.1) if chaotic else r * _spread(rng, 0.02, 2)
    advection = {"kind": "advection", "speed": 1.0, "damping": 1 - _spread(rng, 0.01, 0.1)}
    tables: Tables = {
        "model": {"size": n} | ({"kind": "lorenz96"} if chaotic else advection),
        "observations": {"variables": {"start": 0, "stop": n, "step": every}},
        "Q": {"structure": "fields", "shape": Q["shape"]},
        "R": {"structure": "scalar"},
        "filter": {
            "members": _whole(rng, 15, 30),
            "localisation": 4.0 if chaotic else length * _spread(rng, 1.5, 4),
        },
        "truth": {"Q": Q | {"variance": q}, "R": r, "start": 8.0 * chaotic},
    }
    cycles, p = _whole(rng, 80, 250), len(range(0, n, every))
    return _sampled(rng, tables, n, p, interval, cycles, 60, 0.05 * chaotic)


def misspecified(rng: Generator) -> Drawn:
    """The true Q and R are full, and the method is told that they are diagonal, or multiples of I."""
    family = _pick(rng, "linear", "linear", "oscillator", "lorenz63")
    tables, factors = {"linear": linear, "oscillator": oscillator, "lorenz63": lorenz63}[family](rng)
    while factors["variables"] == 1:  # which no structure could get wrong
        tables, factors = linear(rng)
    tables["model"]["kind"] = family
    if family != "linear":
        tables["prior"] = {"kind": "near-truth", "mean": None}
    for letter in "QR":
        true = np.array(tables["truth"][letter])
        tables["truth"][letter] = _covariance(rng, len(true), float(true.diagonal().mean()), "full")
        tables[letter] = {"structure": _pick(rng, *_FORMS[:2])}
    return tables, factors | {"q_structure": tables["Q"]["structure"], "family": family}


_FORMS = ("scalar", "diagonal", "full")


def _spread(rng: Generator, least: float, largest: float) -> float:
    """Evenly in the logarithm."""
    return float(least * (largest / least) ** rng.random())


def _whole(rng: Generator, least: int, largest: int) -> int:
    return int(_spread(rng, least, largest + 1))


def _pick(rng: Generator, *choices: Any) -> Any:
    return choices[rng.integers(len(choices))]


def _covariance(rng: Generator, size: int, variance: float, form: str) -> list[list[float]]:
    """Its variances differ by up to a factor of ten, unless it is scalar."""
    spreads = np.ones(size) if form == "scalar" else 10 ** rng.uniform(0, 0.5, size)
    root = rng.standard_normal((size, size + 3)) if form == "full" else np.eye(size)
    root *= (spreads / np.linalg.norm(root, axis=1))[:, None]
    return (variance / np.mean(spreads**2) * root @ root.T).tolist()


def _errors(rng: Generator, sizes: tuple[int, int], variances: tuple[float, float], forms: Any) -> Tables:
    truth = {letter: _covariance(rng, sizes[i], variances[i], forms[i]) for i, letter in enumerate("QR")}
    return {"truth": truth, "Q": {"structure": forms[0]}, "R": {"structure": forms[1]}}


def _sampled(
    rng: Generator, tables: Tables, n: int, p: int, interval: int, cycles: int, tested: int, time: float
) -> Drawn:
    """With its windows and gaps. `time` is the model's time between observations; zero if it is linear."""
    truth, gaps = tables["truth"], _pick(rng, 0.0, rng.uniform(0, 0.4))
    truth |= {"interval": interval, "gaps": gaps}
    tables["windows"] = {"training": cycles * interval, "test": tested * interval}
    q, r = (
        m["variance"] if isinstance(m, dict) else np.atleast_2d(m).diagonal().mean()
        for m in (truth["Q"], truth["R"])
    )
    factors = {"variables": n, "observed_share": p / n, "window": cycles, "gaps": gaps, "nonlinearity": time}
    factors |= {"q_over_r": float(q * interval / r), "q_structure": tables["Q"]["structure"]}
    return tables, factors | {key: tables["filter"][key] for key in tables["filter"].keys() & {"members"}}
