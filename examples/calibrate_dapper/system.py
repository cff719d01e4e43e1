"""DAPPER's ensemble Kalman filter on its Lorenz-96 model, as it is installed: pip install dapper

`qrbench calibrate experiment.toml` runs this as `python system.py FOLDER`.
"""

import json
import sys
from pathlib import Path

import dapper
import dapper.mods as modelling
import numpy as np
import pandas as pd
from dapper.da_methods import EnKF
from dapper.mods import Lorenz96
from dapper.tools import progressbar

progressbar.disable_progbar = True
SIZE, CYCLES = 20, 1000
# These stand for nature. Your own program would read its real observations from files.
NATURE, NATURE_SEED = {"q": 1.0, "r": 0.5}, 1


def setup(errors):
    """DAPPER's model error is a variance per unit of time."""
    return modelling.HiddenMarkovModel(
        Dyn={"M": SIZE, "model": Lorenz96.step, "noise": errors["q"]},
        Obs=modelling.partial_Id_Obs(SIZE, np.arange(SIZE)) | {"noise": errors["r"]},
        tseq=modelling.Chronology(0.05, dko=1, Ko=CYCLES - 1, BurnIn=2),
        X0=modelling.GaussRV(mu=Lorenz96.x0(SIZE), C=0.1),
    )


def simulate(errors, seed):
    """The true states, and the observations."""
    dapper.set_seed(seed)
    states, observations = setup(errors).simulate()
    return states[1:], np.stack(observations)


def assimilate(errors, observations):
    """The analyses, and the departures."""
    enkf = EnKF("DEnKF", N=40, infl=1.02)
    # DAPPER wants a truth for its scores. The filter does not use it, and real data have none.
    enkf.assimilate(setup(errors), np.zeros((CYCLES + 1, SIZE)), observations)
    return enkf.stats.mu.a, observations - enkf.stats.mu.f


def run(filter, truth, seed):
    """What qrbench asks for: the real observations if `truth` is None, else a twin's."""
    _, observations = simulate(truth, seed) if truth else simulate(NATURE, NATURE_SEED)
    _, omb = assimilate(filter, observations)
    time, x = np.indices(omb.shape)
    return pd.DataFrame({"time": time.ravel(), "type": "state", "x": x.ravel(), "omb": omb.ravel()})


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    run(**json.loads((folder / "request.json").read_text())).to_csv(folder / "departures.csv", index=False)
