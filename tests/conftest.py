import sys
from pathlib import Path

# The wheel leaves out suite/benchmarks. At the end of the path, it does not hide an installed qrbench.
sys.path.append(str(Path(__file__).parents[1] / "suite"))
