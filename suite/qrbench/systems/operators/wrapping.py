"""Looking through operators that wrap another, such as bounds or classes of readings."""

from typing import Any


def innermost(operator: Any) -> Any:
    """The operator that does the work: the given one, if it wraps none."""
    return innermost(operator.inner) if hasattr(operator, "inner") else operator
