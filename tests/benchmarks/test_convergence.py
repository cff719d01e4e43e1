import pytest

import qrbench
from benchmarks.convergence import passes_row


@pytest.mark.parametrize("scheme", ["ekf", "enkf"])
def test_the_passes_of_em_fast_are_counted_on_either_smoother(scheme):
    problem = qrbench.scenarios(1)["l63-additive"].with_overrides({"window": 500}).simulate(1000).problem
    fast, _, stopped, _ = passes_row(problem, scheme, 1000, seconds=0.0)
    assert 1 <= int(fast) <= int(stopped.split()[0]) + 3
