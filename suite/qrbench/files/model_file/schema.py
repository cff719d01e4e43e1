"""The keys of a model file. Matrices stay untyped here: their checks need the sizes (see matrices.py)."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Annotated, Any, Literal, TypeVar, get_args, get_origin

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from qrbench.errors import InputError, unknown_name

MAX_VARIABLES = 1_000_000

# The keys of [Q] and [R] that only some structures take.
STRUCTURE_KEYS = {
    "matrix": ("scaled",),
    "bandwidth": ("banded", "homogeneous"),
    "periodic": ("banded", "homogeneous", "parametric"),
    "blocks": ("blocks",),
    **dict.fromkeys(("shape", "smoothness", "length"), ("fields", "distance")),
    **dict.fromkeys(("modes", "correlation", "anisotropic", "angle"), ("fields",)),
    **dict.fromkeys(("nugget", "cutoff"), ("distance",)),
}


def _not_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("expected a number, not true or false.")
    return value


def _as_list(value: Any) -> Any:
    return [value] if isinstance(value, str | int | float) else value


Number = Annotated[float, BeforeValidator(_not_boolean), Field(allow_inf_nan=False)]
Constant = Annotated[Number | str, Field(union_mode="left_to_right")]  # or the name of a parameter
Positive = Annotated[Number, Field(gt=0)]
Index = Annotated[int, BeforeValidator(_not_boolean), Field(ge=0)]
Count = Annotated[int, BeforeValidator(_not_boolean), Field(ge=1)]
Bound = Annotated[float, BeforeValidator(_not_boolean)]
Bounds = Bound | list[Bound]
Size = Annotated[Count, Field(le=MAX_VARIABLES)]


class Table(BaseModel):
    """A TOML table that answers an unknown key or choice with the nearest valid ones."""

    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _check_names(cls, data: Any) -> Any:
        if isinstance(data, BaseModel):
            return data
        if not isinstance(data, Mapping):
            raise ValueError(f"expected a table with keys from: {', '.join(cls.model_fields)}.")
        for key, value in data.items():
            if key not in cls.model_fields:
                raise unknown_key(str(key), list(cls.model_fields))
            annotation = cls.model_fields[key].annotation
            if get_origin(annotation) is Literal and str(value) not in get_args(annotation):
                raise unknown_name(key, str(value), get_args(annotation))
        return data


def unknown_key(key: str, valid: list[str]) -> InputError:
    """Like `unknown_name`, for keys such as Q and F whose letter case matters."""
    same_letters = [name for name in valid if name.lower() == key.lower()]
    if same_letters:
        return InputError(f"Unknown key {key!r}. Did you mean {same_letters[0]}?", code="unknown-name")
    return unknown_name("key", key, valid)


T = TypeVar("T", bound=Table)


def validate(table: type[T], data: Any, prefix: str = "") -> T:
    """`data` as a `table`, or an InputError that names the first bad key by its dotted path."""
    try:
        return table.model_validate(data)
    except ValidationError as error:
        first = error.errors()[0]
        # Members of a union add their type's name to the location.
        parts = [
            str(part)
            for part in first["loc"]
            if part not in ("str", "int", "float", "bool") and "[" not in str(part)
        ]
        path = ".".join(part for part in [prefix, *parts] if part)
        code = "bad-value"
        if first["type"] == "missing":
            cause, code = "this is required.", "missing"
        elif first["type"] == "value_error":
            cause, code = str(first["ctx"]["error"]), getattr(first["ctx"]["error"], "code", code)
        else:
            cause = f"{first['msg'].replace('Input should', 'it should')}, not {first['input']!r:.60}."
        raise InputError(f"{path}: {cause}" if path else cause, code=code) from None


@contextmanager
def place(name: str) -> Iterator[None]:
    """Put a file's or a key's name before the message of any InputError raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}: {error}", code=error.code) from error.__cause__


class ModelTable(Table):
    kind: Literal[
        "linear", "lorenz63", "lorenz96", "oscillator", "ks", "advection", "shallow-water", "python"
    ] = "linear"
    size: Size | None = None
    F: Any = None
    A: Any = None
    offset: Any = None
    inputs: Any = None
    B: Any = None
    G: Any = None
    dt: Positive | None = None
    sigma: Constant | None = None
    rho: Constant | None = None
    beta: Constant | None = None
    forcing: Constant | None = None
    shape: Annotated[list[Size], Field(min_length=2, max_length=2)] | None = None
    length: Constant | None = None
    speed: Constant | None = None
    damping: Constant | None = None
    stiffness: Constant | None = None
    hardening: Constant | None = None
    saturation: Constant | None = None
    spacing: Constant | None = None
    depth: Constant | None = None
    gravity: Constant | None = None
    coriolis: Constant | None = None
    drag: Constant | None = None
    viscosity: Constant | None = None
    wind: Constant | None = None
    step: Any = None
    jacobian: Any = None
    vectorised: bool | None = None
    noisy: dict[str, Literal["added", "multiplied"]] | None = None
    lower: Bounds | None = None
    upper: Bounds | None = None


class Range(Table):
    start: Index = 0
    stop: Count | None = None
    step: Count = 1


class NetworkTable(Table):
    field: str | Index | None = None
    at: Any = None
    start: Any = None
    end: Any = None
    count: Count | list[Count] | None = None
    shift: Any = None
    repeat: Count | None = None


class ObservationsTable(Table):
    H: Any = None
    variables: Any = None
    density: Annotated[Positive, Field(le=1)] | None = None
    function: Any = None
    jacobian: Any = None
    vectorised: bool | None = None
    offset: Any = None
    inputs: Any = None
    D: Any = None
    errors: Any = None
    periods: Any = None
    transform: Literal["log", "none"] | list[Literal["log", "none"]] | None = None
    classes: str | None = None
    positions: Any = None
    lat: Any = None
    lon: Any = None
    relative: Any = None
    points: bool | dict[str, str] | None = None
    types: dict[str, str | Index] | None = None
    networks: Annotated[list[NetworkTable], Field(min_length=1)] | None = None
    unobserved: Any = None
    # How to read the observation file.
    columns: Annotated[list[str | int] | None, BeforeValidator(_as_list)] = None
    time: str | bool | int | None = None
    time_step: str | Positive | None = None
    time_format: str | None = None
    missing: Annotated[list[float | str], BeforeValidator(_as_list)] = []
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    delimiter: str | None = None
    sheet: str | int | None = None
    run: str | int | None = None
    time_unit: str | None = None
    sensor: str | int | None = None
    value: str | int | None = None


class ParameterTable(Table):
    initial: Number
    lower: float = -math.inf
    upper: float = math.inf

    @model_validator(mode="after")
    def _check_bounds(self) -> "ParameterTable":
        if not self.lower < self.initial < self.upper:
            raise ValueError("the starting value `initial` must lie strictly between `lower` and `upper`.")
        return self


Parameter = Annotated[
    ParameterTable, BeforeValidator(lambda value: value if isinstance(value, Mapping) else {"initial": value})
]


class PriorTable(Table):
    kind: Literal["given", "stationary"] = "given"
    mean: Any = None
    cov: Any = None


class GridTable(Table):
    shape: Any
    periodic: Any = False
    fields: Any = 1


class CovarianceTable(Table):
    structure: Literal[
        "fixed",
        "scalar",
        "scaled",
        "diagonal",
        "full",
        "banded",
        "homogeneous",
        "parametric",
        "blocks",
        "fields",
        "distance",
    ] = "full"
    initial: Any = None
    matrix: Any = None
    bandwidth: Index | None = None
    periodic: bool | None = None
    blocks: list["BlockTable"] | None = None
    grid: GridTable | None = None
    shape: str | None = None
    smoothness: Number | None = None
    modes: Index | None = None
    length: Any = None
    correlation: Any = None
    anisotropic: bool | None = None
    angle: Any = None
    nugget: Any = None
    cutoff: Positive | None = None


class BlockTable(CovarianceTable):
    size: Size


class FilterTable(Table):
    kind: str = "ekf"
    members: Annotated[Count, Field(ge=2, le=1_000_000)] = 100
    inflation: Positive = 1.0
    budget: Positive | None = None
    localisation: Positive | None = None
    positions: Any = None
    lat: Any = None
    lon: Any = None
    period: Positive | None = None
    B: Any = None
    static_weight: Annotated[Number, Field(ge=0, le=1)] | None = None
    window: Count | None = None
    assimilate: Literal["all", "newest"] | None = None
    iterations: Count | None = None
    directions: Count | None = None
    fallback: Literal["ekf", "enkf", "denkf", "etkf", "letkf"] | None = None


class ExtensionsTable(Table):
    """True asks for one, and false forbids it."""

    bias: bool | None = None
    sensor_bias: bool | None = None
    Q_memory: bool | None = None
    R_memory: bool | None = None
    Q_tails: bool | None = None
    R_tails: bool | None = None
    cross: bool | None = None
    drift: bool | None = None


class ModelFile(Table):
    model: ModelTable
    observations: ObservationsTable = Field(default_factory=ObservationsTable)
    parameters: dict[str, Parameter] | None = None
    prior: PriorTable = Field(default_factory=PriorTable)
    Q: CovarianceTable = Field(default_factory=CovarianceTable)
    R: CovarianceTable = Field(default_factory=CovarianceTable)
    filter: FilterTable = Field(default_factory=FilterTable)
    extensions: ExtensionsTable | None = None
    reference: dict[str, Index] | None = None  # for a column of the data, the variable that it gives
