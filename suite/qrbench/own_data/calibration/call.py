"""A script that makes a Python function a program: python call.py PICKLE FOLDER."""

import pickle
import sys
from pathlib import Path

if __name__ == "__main__":
    with Path(sys.argv[1]).open("rb") as file:
        sys.path[:] = pickle.load(file)
        fill = pickle.load(file)
    fill(Path(sys.argv[2]))
