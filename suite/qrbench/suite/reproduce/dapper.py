"""The scores that DAPPER records (Raanes et al.), the first three filters' after Sakov and Oke (2008)."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from qrbench.assimilation.filters.cycle import run
from qrbench.assimilation.filters.filter import Filter
from qrbench.assimilation.smoothers.variational import smooth_variationally
from qrbench.errors import DivergedError
from qrbench.numerics.covariance import Fixed, Symmetric
from qrbench.numerics.localisation import Localisation
from qrbench.suite.reproduce.experiment import WRONG, Check, Experiment, Known, Row, Values
from qrbench.suite.reproduce.shared import draw_rows, estimate
from qrbench.systems.operators import Lorenz63, Lorenz96, Selection
from qrbench.systems.problem import Problem
from qrbench.systems.variational import WINDOWED, Variational

CYCLES, SPIN_UP = 1400, 400
# Steps of the free run that gives the climatology. A short one makes 3D-Var worse, in DAPPER too.
CLIMATE = 50_000
# The model is perfect, so no multiple of its Q is wrong. The wrong Q adds this share of R in each cycle.
WRONG_SHARE = 0.1
# A static B stands for the model's errors too, and leaves Q little or no say. There it is B that is wrong.
WRONG_DIVISOR = 2


class Setting(NamedTuple):
    """`factor` multiplies the analysis anomalies; `half_width` is Gaspari and Cohn's.

    `static` multiplies the climatology for 3D-Var's B, but the identity for 4D-Var's: DAPPER's 4D-Var
    scores reproduce only so. The score is the median over `truths`: some fall over the edge of divergence.
    """

    label: str
    published: str
    scheme: str
    members: int = 2
    factor: float = 1.0
    rotate: bool = False
    half_width: float | None = None
    every: int | None = None
    window: int = 1
    static: float = 0.0
    truths: int = 5
    directions: int | None = None
    known: Known | None = None


FILTERS = (
    Setting("L96 EnKF, 40 members", "0.22", "enkf", 40, 1.06),
    Setting("L96 DEnKF, 40 members", "0.18", "denkf", 40, 1.01),
    Setting("L96 ETKF, 24 members", "0.18", "etkf", 24, 1.013, True),
    Setting("L96 LETKF, 7 members", "0.22", "letkf", 7, 1.04, True, 7.3),
    Setting("L96 EnKF-N, 24 members", "0.21", "enkf-n", 24, 1.0, True),
    Setting("L63 EnKF, 100 members", "0.56", "enkf", 100, 1.01),
    Setting("L63 ETKF, 10 members", "0.60", "etkf", 10, 1.02, True),
)
_STRAYS = Known(
    "Likely chance: on some truths the smoother strays for a while. DAPPER 1.7.1's own scores on three "
    "truths were 0.47, 0.47 and 0.55, and ours on ten were 0.46 to 0.54.",
    0.46,
    0.55,
)
VARIATIONAL = (
    Setting("L63 3D-Var", "1.04", "3dvar", static=0.1),
    Setting("L96 3D-Var", "0.41", "3dvar", static=0.02),
    Setting("L63 IEnKS, 10 members", "0.31", "ienks", 10, 1.02, True),
    Setting(
        "L96 IEnKS, 25 members, every 12", "0.46", "ienks", 25, 1.2, True, every=12, truths=3, known=_STRAYS
    ),
    *(
        Setting(f"L96 4D-Var, window {window}", score, "4dvar", every=4, window=window, static=B, truths=1)
        for window, B, score in ((1, 0.2, "0.46"), (2, 0.1, "0.39"), (4, 0.02, "0.37"), (6, 0.015, "0.385"))
    ),
)
_TANGENT = (
    "Ours is better. DAPPER's EKF holds the Jacobian at its value at the end of each step. Given the exact "
    "tangent linear, its own score fell from 0.233 to 0.213."
)
# DAPPER has none of these, so each is held to the score of what it reduces to: with no static B, the
# stochastic EnKF; and with the directions that grow under its inflation of 10 a time unit, the EKF.
REDUCED = (
    Setting("L96 EDA as the EnKF, 40 members", "0.22", "eda", 40, 1.06, truths=1),
    Setting("L96 4DEnVar as the EnKF, 40 members", "0.22", "4denvar", 40, 1.06, truths=3),
    Setting(
        "L96 EKF-AUS as the EKF, 30 directions",
        "0.24",
        "ekf-aus",
        factor=10**0.025,
        truths=3,
        directions=30,
        known=Known(_TANGENT, 0.205, 0.228),
    ),
)


def _score(setting: Setting, rng: np.random.Generator, share: float) -> float:
    """The time mean of the spatial RMS of the analysis error, with a perfect model."""
    ring = setting.label.startswith("L96")
    model, every, noise, prior = (Lorenz96(40), 1, 1.0, 0.001) if ring else (Lorenz63(), 25, 2.0, 2.0)
    n, sites, every = model.inputs, np.arange(model.inputs), setting.every or every
    truth = model.trajectory(rng.normal(5, 1, n), np.zeros((2000 + CYCLES * every, n)))[2000:]
    observations = np.full(truth.shape, np.nan)
    observations[::every] = rng.normal(truth[::every], noise**0.5)
    Q, R, P = (Symmetric.of(variance, n) for variance in (share * noise / every, noise, prior))
    B = setting.static * np.eye(n)
    if setting.scheme == "3dvar":
        B = setting.static * np.cov(model.trajectory(truth[-1], np.zeros((CLIMATE, n))).T)
    problem = Problem(
        *(model, Selection(n, sites), observations, rng.normal(truth[0], prior**0.5), P),
        *(Q, R, Fixed(Q), Fixed(R)),
        members=setting.members,
        localisation=Localisation(setting.half_width, sites, sites, n) if setting.half_width else None,
        # A factor on the analysis anomalies is, to first order, its square on the next forecast's variance.
        inflation=setting.factor**2,
        keep_states=True,
        variational=Variational(
            Symmetric.of(B), 0.0, setting.window, "newest", directions=setting.directions
        ),
    )
    try:
        means = _analyses(setting, problem, int(rng.integers(2**63)))
    except DivergedError:
        return np.inf
    return float(np.sqrt(((means - truth)[::every][SPIN_UP:] ** 2).mean(axis=1)).mean())


def _analyses(setting: Setting, problem: Problem, seed: int) -> np.ndarray:
    if setting.scheme == "enkf-n":
        states = estimate("enkf-n", problem, seed, filter="etkf", rotate=setting.rotate, certainty=1).states
        assert states is not None
        return states.mean
    if setting.scheme in WINDOWED:
        problem = problem.replace(filter=setting.scheme)
        return smooth_variationally(
            problem, problem.Q0, problem.R0, seed, rotate=setting.rotate
        ).filtered.mean
    f = Filter(problem, seed, setting.scheme)
    f.rotate = setting.rotate
    run(f)
    return f.record.means


def _median_score(setting: Setting, share: float, seed: int) -> Values:
    streams = np.random.default_rng(seed).spawn(setting.truths)
    return {f"RMSE, {setting.label}": np.median([_score(setting, rng, share) for rng in streams])}


def _right_and_wrong(setting: Setting, seed: int) -> Values:
    thin = setting._replace(static=setting.static / WRONG_DIVISOR)
    wrong = _median_score(thin, 0.0 if setting.static else WRONG_SHARE, seed)
    name = f"Q = {WRONG_SHARE} R a cycle (for a static B, with B / {WRONG_DIVISOR})"
    return _median_score(setting, 0.0, seed) | {WRONG: {name: wrong}}


def _draw(figure: Figure, values: Values, rows: Sequence[Row]) -> None:
    axes = figure.subplots()
    draw_rows(axes, rows, [row.quantity.removeprefix("RMSE, ") for row in rows], "analysis RMSE")
    axes.legend(frameon=False)


def _experiment(name: str, settings: Sequence[Setting], spread_seeds: int) -> Experiment:
    return Experiment(
        name,
        [partial(_right_and_wrong, setting) for setting in settings],
        [
            Check(f"RMSE, {setting.label}", setting.published, "long-run", known=setting.known)
            for setting in settings
        ],
        _draw,
        stand_ins=[partial(_median_score, setting, 0.0) for setting in settings],
        spread_seeds=spread_seeds,
        size=(7, 3),
    )


EXPERIMENTS = (
    _experiment("dapper-filters", FILTERS, 8),
    _experiment("dapper-variational", VARIATIONAL, 5),
    _experiment("dapper-reduced", REDUCED, 5),
)
