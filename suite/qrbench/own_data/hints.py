"""What a user may not have meant, or could do faster, in the Python functions of a model."""

from collections.abc import Iterator

import numpy as np

from qrbench.errors import Coded
from qrbench.files.model_file import ModelSource
from qrbench.files.model_file.functions import CLOCK_NAMES
from qrbench.files.observations import Observations
from qrbench.numerics.compiled import is_jitted
from qrbench.systems.operators import Function
from qrbench.systems.operators.keywords import named_by
from qrbench.systems.problem import Problem


def hints(source: ModelSource, problem: Problem, data: Observations) -> Iterator[str]:
    observed = int(np.isnan(problem.observations).all(axis=1).argmin())
    for section, operator, row in (
        ("model", problem.model, problem.first_step),
        ("observations", problem.observe, observed),
    ):
        if not isinstance(operator, Function):
            continue
        for name in named_by(operator.function):
            if name in (*CLOCK_NAMES, *data.headers) and name not in operator.keywords:
                text = f"[{section}]: {name!r} keeps its default. Without one, it gets each time step's."
                yield Coded("keeps-default", text)
        plain = getattr(source.file, section).vectorised is None and not is_jitted(operator.function)
        if plain and operator.vectorising_fault(problem.prior_mean, row) is None:
            text = f"[{section}]: the function also takes a whole ensemble: `vectorised = true` is faster."
            yield Coded("could-vectorise", text)
