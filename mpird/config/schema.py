"""The sections and keys of a config. Expressions stay as the user wrote them; `mpird.model` parses them."""

import math
from typing import Annotated, Any, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, WrapValidator, create_model, model_validator

from mpird.config.arrays import ArrayFile, is_array
from mpird.config.values import (
    Count,
    FileOrArray,
    FilePath,
    Formula,
    Formulas,
    Listed,
    choose,
    components,
    formula,
    whole_number,
)

FIBRE_KEYS = {"along", "across", "direction"}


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
    file: FileOrArray
    columns: dict[str, str] | None = None
    sheet: str | None = None
    decimal: Annotated[str, BeforeValidator(choose(".", ","))] | None = None


class Source(TableOptions):
    """Values over the lattice, from a file or an array."""

    name: str | None = None
    time: Formula | None = None
    page: Count | None = None
    range: Formulas | None = None
    channel: Count | None = None
    position: Count | None = None
    label: Annotated[int, whole_number(0, 2**53)] | None = None
    interpolation: Annotated[str, BeforeValidator(choose("linear", "smooth"))] | None = None


def is_source(table: Any) -> bool:
    return any(str(key).strip().lower() in Source.model_fields for key in table)


class Wall(Section):
    value: Formula | None = None
    flux: Formula | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        return self._one_of("value", "flux", required=True)


def _table_or(section: type[Section], otherwise: Any) -> WrapValidator:
    """Choose a union's member by the value's form, so that a mistake gets one message."""
    return WrapValidator(lambda value, _: section(**value) if isinstance(value, dict) else otherwise(value))


def _formula_or_array(value: Any) -> float | str | Source:
    if isinstance(value, list | tuple):
        raise ValueError(
            "must be a number or an expression in quotes, not a list. For a value in each cell, name a file, or from "
            "Python give np.array(values)."
        )
    return Source(file=ArrayFile.of(value, must_match=True)) if is_array(value) else formula(value)


_PLAIN_WALLS = choose("zero-flux", "periodic", "outflow")
Spatial = Annotated[float | str | Source, _table_or(Source, _formula_or_array)]
Vector = Annotated[list[Spatial], BeforeValidator(components)]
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
    wall: Annotated[str | Wall, _table_or(Wall, choose("zero-flux"))] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        return self._one_of("value", "flux")


Boundary = Annotated[str | Faces, _table_or(Faces, _PLAIN_WALLS)]


class Tensor(Section):
    """Either a fibre's three keys, or entries."""

    along: Spatial | None = None
    across: Spatial | None = None
    direction: Vector | None = None
    xx: Spatial | None = None
    yy: Spatial | None = None
    zz: Spatial | None = None
    xy: Spatial | None = None
    xz: Spatial | None = None
    yz: Spatial | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        given = self.model_dump(exclude_none=True).keys()
        if not given or (given & FIBRE_KEYS and given != FIBRE_KEYS):
            raise ValueError("give `along`, `across` and `direction`, or else entries such as `xx` and `xy`.")
        return self


def _diffusion(value: Any, _: Any) -> float | str | Source | Tensor:
    return (Source if is_source(value) else Tensor)(**value) if isinstance(value, dict) else _formula_or_array(value)


def _one_or_each(value: Any, _: Any) -> float | str | list[float | str]:
    return (
        [formula(item) for item in value]
        if isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0
        else formula(value)
    )


Diffusion = Annotated[float | str | Source | Tensor, WrapValidator(_diffusion)]


class SpeciesSection(Section):
    capacity: Spatial | None = None
    diffusion: Diffusion = 0.0
    cross_diffusion: dict[str, Diffusion] | None = None
    velocity: Vector | None = None
    domain: Spatial | None = None
    surface: Spatial | None = None
    well_mixed: bool | None = None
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
    when: Formula | None = None
    start: Formula | None = None
    stop: Formula | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._one_of("set", "add", required=True)._one_of("times", "every", "when", required=True)
        return self._one_of("times", "start")._one_of("times", "stop")


class PointSource(Section):
    species: str
    at: Formulas
    rate: Formula


# A class statement cannot have a field called `from`.
_MEMBRANE_KEYS: dict[str, Any] = {"from": (str, ...), "to": (str, ...), "flux": (Formula, ...)}
Membrane: Any = create_model("Membrane", __base__=Section, __module__=__name__, **_MEMBRANE_KEYS)


class LatticeSection(Section):
    shape: Annotated[list[Annotated[int, whole_number(1, 2**40)]], Listed]
    spacing: Annotated[float | str | list[float | str], WrapValidator(_one_or_each)] | None = None
    size: Formulas | None = None
    origin: Formulas | None = None
    boundary: Boundary = "zero-flux"
    mask: Spatial | None = None
    domain: Spatial | None = None
    symmetry: Annotated[str, BeforeValidator(choose("spherical", "cylindrical"))] | None = None
    process_grid: Annotated[list[Count], Listed] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not 1 <= len(self.shape) <= 3:
            raise ValueError(f"`shape` takes one to three counts of cells (x, y, z), not {len(self.shape)}.")
        if math.prod(self.shape) > 2**60:
            raise ValueError("`shape` makes more cells than any machine's memory holds. Use fewer.")
        for key in ("spacing", "size", "origin", "process_grid"):
            given = getattr(self, key)
            if isinstance(given, list) and len(given) != len(self.shape):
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
    method: Annotated[str, BeforeValidator(choose("euler", "strang", "lawson", "adaptive", "steady"))] = "euler"
    N: Count | None = None
    stencil: Annotated[str, BeforeValidator(choose("shells", "product", "classic"))] | None = None
    precision: Annotated[str, BeforeValidator(choose("double", "single"))] = "double"
    kinetics: Annotated[str, BeforeValidator(choose("explicit", "implicit", "rush-larsen"))] = "explicit"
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
    values: dict[str, Formula] | None = None


class MapSection(Section):
    species: str
    rises_through: Formula | None = None
    falls_through: Formula | None = None
    last: bool = False

    @model_validator(mode="after")
    def _check(self) -> Self:
        return self._one_of("rises_through", "falls_through", required=True)


class CheckpointSection(Section):
    every: Formula | None = None
    every_steps: Count | None = None
    keep: Count = 2


def _with_array_files(value: Any, key: str = "") -> Any:
    """Overrides in a form that can be written out. Their keys are not checked until they are applied."""
    word = key.rsplit(".", 1)[-1].lower()
    if isinstance(value, dict) and word == "file":
        return ArrayFile.of(value)
    if isinstance(value, dict):
        return {name: _with_array_files(item, f"{key}.{name}") for name, item in value.items()}
    if isinstance(value, list | tuple) or (is_array(value) and word in ("velocity", "direction")):
        return [*map(_with_array_files, components(value))]
    if not is_array(value):
        return value
    if word in ("times", "at", "range", "shape", "spacing", "size", "origin") or ".probes." in key.lower():
        return value.tolist()
    return ArrayFile.of(value) if word == "file" else {"file": ArrayFile.of(value, must_match=True)}


class DataSection(TableOptions):
    observe: Formula | None = None
    name: str | None = None
    times: Formulas | None = None
    range: Formulas | None = None
    channel: Count | None = None
    position: Count | None = None
    region: Spatial | None = None
    sigma: Formula | None = None
    weight: Formula | None = None
    initial: bool = False
    set: Annotated[dict[str, Any], BeforeValidator(lambda keys: _with_array_files(keys))] | None = None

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
    membranes: list[Membrane] | None = None
    lattice: LatticeSection
    time: TimeSection
    scheme: SchemeSection
    output: OutputSection
    series: SeriesSection | None = None
    maps: dict[str, MapSection] | None = None
    checkpoint: CheckpointSection
    fit: FitSection | None = None

    def to_dict(self) -> dict[str, Any]:
        """The config as plain data, which `mpird.load` takes back."""
        return self.model_dump(exclude_none=True)
