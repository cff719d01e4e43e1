"""What `estimate`, `choose` and `assess` start with: read the model and the observations, and check them."""

import os
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from typing import Any

from qrbench.errors import InputError
from qrbench.files.adapters import Translation, translate
from qrbench.files.model_file import ModelSource
from qrbench.files.model_file.meeting import Meeting, meet, read_for
from qrbench.files.model_file.schema import place
from qrbench.files.observations import Observations
from qrbench.own_data.data_checks import check_names, check_sizes


def model_source(model: Any) -> ModelSource:
    if isinstance(model, Mapping):
        return ModelSource.from_dict(model)
    if isinstance(model, str | os.PathLike):
        return ModelSource.from_file(os.fspath(model))
    if translation := translate(model):
        return translation
    raise InputError(
        f"The model is a path or a dict such as {{'model': {{'F': F}}}}, not {type(model).__name__}."
    )


def prepare(
    observations: Any, source: ModelSource, reading: Mapping[str, Any], log: Callable[[str], None]
) -> Meeting:
    # Such a model names columns that its user never wrote, so say where they come from.
    with place(source.origin) if isinstance(source, Translation) and source.columns else nullcontext():
        data = read_for(source, observations, reading)
    for line in data.describe():
        log(line)
    check_names(data, source)
    meeting = meet(source, data)
    check_sizes(meeting.data, meeting.spec)
    return meeting


def model_notes(source: ModelSource, data: Observations, reading: Mapping[str, Any]) -> list[str]:
    """How to read this model's Q."""
    notes = list(source.notes) if isinstance(source, Translation) else []
    if source.continuous:
        notes.append(f"Q is per {_time_unit(data, source, reading)}, not per row.")
    if noisy := source.file.model.noisy:
        notes.append(
            f"The last rows of Q, and the last variables, are each row's errors of {', '.join(noisy)}."
        )
    return notes


def _time_unit(data: Observations, source: ModelSource, reading: Mapping[str, Any]) -> str:
    if data.times is None or data.times.dtype.kind != "M":
        return f"unit of {data.time_name!r}" if data.time_name else "unit of time"
    return str(reading.get("time_unit") or source.file.observations.time_unit or "second")
