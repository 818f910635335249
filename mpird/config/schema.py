"""The sections and keys of a config. Expressions stay as the user wrote them; `mpird.model` parses them."""

import math
from typing import Annotated, Any, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, WrapValidator, model_validator

from mpird.config.values import Count, FilePath, Formula, Formulas, Listed, choose, formula, whole_number


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)

    def _one_of(self, *keys: str, required: bool = False) -> Self:
        given = [key for key in keys if getattr(self, key) is not None]
        if len(given) > 1:
            raise ValueError(f"give either `{given[0]}` or `{given[1]}`, not both.")
        if required and not given:
            raise ValueError(f"needs {' or '.join(f'`{key}`' for key in keys)}.")
        return self


class TableOptions(Section):
    file: FilePath
    columns: dict[str, str] | None = None
    sheet: str | None = None
    decimal: Annotated[str, BeforeValidator(choose(".", ","))] | None = None


class Source(TableOptions):
    """Values over the lattice, from a file."""

    name: str | None = None
    time: Formula | None = None
    page: Count | None = None
    range: Formulas | None = None
    channel: Count | None = None
    label: Annotated[int, whole_number(0, 2**53)] | None = None
    interpolation: Annotated[str, BeforeValidator(choose("linear", "smooth"))] | None = None


class Wall(Section):
    value: Formula | None = None
    flux: Formula | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        return self._one_of("value", "flux", required=True)


def _table_or(section: type[Section], otherwise: Any) -> WrapValidator:
    """Choose a union's member by the value's form, so that a mistake gets one message."""
    return WrapValidator(lambda value, _: section(**value) if isinstance(value, dict) else otherwise(value))


_PLAIN_WALLS = choose("zero-flux", "periodic")
Spatial = Annotated[float | str | Source, _table_or(Source, formula)]
Face = Annotated[str | Wall, _table_or(Wall, _PLAIN_WALLS)]


class Faces(Wall):
    """A boundary table. Its own `value` or `flux` holds on the faces that it does not name."""

    x: Face | None = None
    y: Face | None = None
    z: Face | None = None
    x_low: Face | None = None
    x_high: Face | None = None
    y_low: Face | None = None
    y_high: Face | None = None
    z_low: Face | None = None
    z_high: Face | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        return self._one_of("value", "flux")


Boundary = Annotated[str | Faces, _table_or(Faces, _PLAIN_WALLS)]


class SpeciesSection(Section):
    diffusion: Spatial = 0.0
    reaction: Formula = 0.0
    initial: Spatial = 0.0
    noise: Formula | None = None
    boundary: Boundary | None = None


class Reaction(Section):
    equation: str
    rate: Formula
    reverse_rate: Formula | None = None


class Hold(Section):
    species: str
    region: Spatial
    value: Formula


class Stimulus(Section):
    species: str
    region: Spatial = 1.0
    set: Formula | None = None
    add: Formula | None = None
    times: Formulas | None = None
    every: Formula | None = None
    start: Formula | None = None
    stop: Formula | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._one_of("set", "add", required=True)._one_of("times", "every", required=True)
        return self._one_of("times", "start")._one_of("times", "stop")


class PointSource(Section):
    species: str
    at: Formulas
    rate: Formula


class LatticeSection(Section):
    shape: Annotated[list[Annotated[int, whole_number(1, 2**40)]], Listed]
    spacing: Formula | None = None
    size: Formulas | None = None
    origin: Formulas | None = None
    boundary: Boundary = "zero-flux"
    mask: Spatial | None = None
    process_grid: Annotated[list[Count], Listed] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not 1 <= len(self.shape) <= 3:
            raise ValueError(f"`shape` takes one to three counts of cells (x, y, z), not {len(self.shape)}.")
        if math.prod(self.shape) > 2**60:
            raise ValueError("`shape` makes more cells than any machine's memory holds. Use fewer.")
        for key in ("size", "origin", "process_grid"):
            given = getattr(self, key)
            if given is not None and len(given) != len(self.shape):
                raise ValueError(f"`{key}` needs {len(self.shape)} value(s), as `shape` has, not {len(given)}.")
        return self._one_of("spacing", "size")


class TimeSection(Section):
    end: Formula | None = None
    steps: Annotated[int, whole_number(0)] | None = None
    step: Formula | None = None
    until: Annotated[str, BeforeValidator(choose("steady"))] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        return self._one_of("end", "steps")


class SchemeSection(Section):
    method: Annotated[str, BeforeValidator(choose("euler", "strang", "lawson", "adaptive"))] = "euler"
    N: Count | None = None
    stencil: Annotated[str, BeforeValidator(choose("shells", "product", "classic"))] | None = None
    precision: Annotated[str, BeforeValidator(choose("double", "single"))] = "double"
    kinetics: Annotated[str, BeforeValidator(choose("explicit", "implicit"))] = "explicit"
    gamma: Formula | None = None
    tolerance: Formula | None = None


class Schedule(Section):
    every: Formula | None = None
    times: Formulas | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        return self._one_of("every", "times")


class Slice(Section):
    x: Formula | None = None
    y: Formula | None = None
    z: Formula | None = None


class OutputSection(Schedule):
    directory: FilePath | None = None
    species: Annotated[list[str], Listed] | None = None
    stride: Count = 1
    slice: Slice | None = None


class SeriesSection(Schedule):
    probes: dict[str, Formulas] = {}
    regions: dict[str, Spatial] | None = None


class CheckpointSection(Section):
    every: Formula | None = None
    every_steps: Count | None = None
    keep: Count = 2


class DataSection(TableOptions):
    observe: Formula | None = None
    name: str | None = None
    times: Formulas | None = None
    range: Formulas | None = None
    channel: Count | None = None
    region: Spatial | None = None
    sigma: Formula | None = None
    weight: Formula | None = None
    initial: bool = False
    set: dict[str, Any] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        return self._one_of("sigma", "weight")


class FitSection(Section):
    parameters: dict[str, Formulas]
    data: list[DataSection]
    starts: Annotated[int, whole_number(1, 10_000)] = 1


class Config(Section):
    """A checked config, with its defaults filled in and its paths absolute. Made by `mpird.load`."""

    seed: Annotated[int, whole_number(0, 2**63 - 1)] = 0
    parameters: dict[str, Spatial] = {}
    species: dict[str, SpeciesSection]
    reactions: list[Reaction] | None = None
    holds: list[Hold] | None = None
    stimuli: list[Stimulus] | None = None
    sources: list[PointSource] | None = None
    lattice: LatticeSection
    time: TimeSection
    scheme: SchemeSection
    output: OutputSection
    series: SeriesSection | None = None
    checkpoint: CheckpointSection
    fit: FitSection | None = None

    def to_dict(self) -> dict[str, Any]:
        """The config as plain data, which `mpird.load` takes back."""
        return self.model_dump(exclude_none=True)
