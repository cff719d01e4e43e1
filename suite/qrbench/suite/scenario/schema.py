"""The keys that a scenario file adds to a model file."""

from typing import Annotated, Any, Literal

from pydantic import Field

from qrbench.files.model_file.schema import (
    Count,
    Index,
    ModelFile,
    ModelTable,
    Number,
    Positive,
    PriorTable,
    Table,
)

DESCRIPTIVE_KEYS = ("title", "description", "source", "tags", "core", "group", "tuned")


class ScenarioPrior(PriorTable):
    kind: Literal["given", "stationary", "climatology", "near-truth"] = "given"  # type: ignore[assignment]


Chance = Annotated[Number, Field(ge=0, lt=1)]


class Windows(Table):
    training: Annotated[Count, Field(ge=2)]
    test: Annotated[Count, Field(ge=2)]
    spin_up: Index | None = None


class TruthTable(Table):
    Q: Any = None
    R: Any
    errors: dict[str, Any] = Field(default={"process": "additive"})
    start: Any = None
    # For all sensors, or for each.
    interval: Count | list[Count] = 1
    delay: Index | list[Index] | None = None
    gaps: Chance | list[Chance] = 0.0
    homogeneous: bool = False
    parameters: dict[str, Number] | None = None
    columns: dict[str, Any] | None = None
    dt: Any = None
    run_length: Annotated[Count, Field(ge=2)] | None = None


class Factors(Table):
    true_q: Annotated[Number, Field(ge=0)] = 1.0
    first_guess: Positive = 1.0
    first_guess_r: Positive = 1.0
    drawn: bool | None = None  # the first guesses that no `initial` gives


class Tuning(Table):
    inflation: Positive
    localisation: Positive | None = None


class DescribedFile(ModelFile):
    title: str = ""
    description: str = ""
    source: str = ""
    tags: tuple[str, ...] = ()
    core: bool = False
    group: Annotated[str, Field(min_length=1)] | None = None
    tuned: dict[Count, Tuning] | None = None  # the filter at other ensemble sizes


class RecordTable(Table):
    data: str  # the function that gives the whole table
    digest: str = ""
    model: str | None = None  # the function that gives more of this file's keys, from the training rows
    origins: Count = 5
    ahead: Count
    season: Annotated[Number, Field(gt=4)] | None = None  # in rows
    anomalies: str | None = None  # a pattern: these columns lose the training rows' seasonal mean
    credit: str = ""
    licence: str = ""


class RecordFile(DescribedFile):
    """Real observations in place of a truth."""

    model: ModelTable = Field(default_factory=ModelTable)
    record: RecordTable
    windows: Windows


class ScenarioFile(DescribedFile):
    draw: str | None = None  # the function that makes each replicate's system
    prior: ScenarioPrior = Field(default_factory=ScenarioPrior)
    windows: Windows
    truth: TruthTable
    factors: Factors = Field(default_factory=Factors)
