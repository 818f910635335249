"""From a config to its steady states, each with a verdict. The fields of `Analysis` and `State` are the JSON's keys."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from mpird.config.schema import Config
from mpird.errors import InputError
from mpird.lattice.geometry import Lattice
from mpird.model.building import build_system
from mpird.model.system import System
from mpird.studies.stability import setting
from mpird.studies.stability.box import Box, fastest_mode, obstacle
from mpird.studies.stability.dispersion import linearise, spectrum
from mpird.studies.stability.kinetics import Kinetics
from mpird.studies.stability.peaks import Peak, Ray, fastest_ray, shared_tensor
from mpird.studies.stability.states import Search
from mpird.studies.stability.terms import as_amounts

ENOUGH_CELLS = 10
MOST_STATES = 24
MANY_STARTS, FEW_STARTS = 768, 64
_CURVE_POINTS = 201
_MOST_CELLS = 1 << 24


@dataclass
class State:
    values: dict[str, float]
    kind: str = "undecided"
    growth_rate: float | None = None
    frequency: float | None = None
    wavelength: float | None = None
    """None where a uniform change is the fastest, and 0 where ever shorter waves are."""
    direction: list[float] | None = None
    cells_per_wavelength: float | None = None
    resolved: bool | None = None
    box: Box | None = None
    curve: dict[str, list[float]] | None = None
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Total:
    weights: dict[str, float]
    mean: float


@dataclass(frozen=True)
class Analysis:
    states: list[State]
    conserved: list[Total]
    notes: list[str]


def in_words(values: dict[str, float]) -> str:
    return ", ".join(f"{name} = {value:.6g}" for name, value in values.items())


def _kind(uniform: np.ndarray, ray: Ray, neutral: int) -> str:
    """`uniform` holds the eigenvalues at k = 0 within the laws, of which `neutral` are known to be 0."""
    if len(uniform) and uniform[0].real > 0:
        if not uniform[0].imag:
            return "saddle" if uniform[-1].real < 0 else "unstable"
        has_band = not ray.dispersion.has_flow and ray.has_stationary_band(abs(uniform[0]))
        return "turing-hopf" if has_band and ((uniform.real > 0).sum() % 2 == 0) else "hopf"
    if ray.height > 0:
        return "wave" if ray.peaks[0].value.imag else "turing"
    return "undecided" if (uniform.real == 0).sum() > neutral else "stable"


def _curve(ray: Ray, shortest: float) -> dict[str, list[float]]:
    """Over the range in which something happens."""
    tops = [peak.wavenumber for peak in ray.peaks if peak.value.real > 0 or peak is ray.peaks[0]]
    growing = ray.wavenumbers[ray.values[:, 0].real > 0]
    ends = [2 * top if top < math.inf else max(shortest, 3 * ray.typical) for top in tops]
    if len(growing) and growing[-1] < ray.wavenumbers[-1]:
        ends = [1.3 * growing[-1]]
    wavenumbers = np.linspace(0, max(ends, default=2 * ray.typical), _CURVE_POINTS)
    values = spectrum(ray.matrices(wavenumbers))[0][:, 0]
    frequencies = ray.dispersion.frequencies(np.outer(wavenumbers, ray.direction), values)
    return {"wavenumber": wavenumbers.tolist(), "growth_rate": values.real.tolist(), "frequency": frequencies.tolist()}


class Study:
    def __init__(self, config: Config, is_brief: bool) -> None:
        self.is_brief = is_brief
        self.system: System = build_system(config)
        setting.refuse_what_is_not_uniform(config, self.system)
        self.kinetics = Kinetics(self.system)
        setting.refuse_leaking_totals(self.system, self.kinetics.laws)
        self.lattice: Lattice = setting.lattice_of(config, self.system)
        self.notes = [*self.system.warnings, *setting.omissions(self.system)]
        self.search = Search(self.kinetics, self._start())
        self._shortest = math.pi / self.lattice.spacing

    def _start(self) -> setting.Start:
        has_totals = bool(self.kinetics.dependent)
        # With no totals, the start only guides the search.
        for most in (4096, _MOST_CELLS)[has_totals:]:
            lattice = setting.coarsened(self.lattice, most)
            if start := setting.start_of(self.system, lattice):
                break
        else:
            key = "lattice.mask" if self.system.mask is not None else self.system.domain_keys[0]
            raise InputError(f"{key}: holds no cell's centre. Widen it, or check lattice.origin.")
        if has_totals and (lattice != self.lattice or self.system.domain_keys) and (start.lowest < start.highest).any():
            self.notes.append(f"The totals are estimates, from the centres of {lattice.whole.cells} whole cells.")
        return start

    def _named(self, values: np.ndarray) -> dict[str, float]:
        return dict(zip(self.system.names, values.tolist(), strict=True))

    def _judge(self, values: np.ndarray, is_on_continuum: bool) -> State:
        state, dispersion = State(self._named(values)), linearise(self.system, self.kinetics, values)
        if not self.kinetics.is_smooth(values, self.search.scales, self.search.is_signed):
            state.notes.append("A reaction has a kink, a jump or an infinite slope here, so there is no growth rate.")
            return state
        if not (np.isfinite(dispersion.diffusion).all() and np.isfinite(dispersion.flow).all()):
            state.notes.append("A diffusion coefficient or a velocity is not finite here, so there is no growth rate.")
            return state
        ray, reduced = fastest_ray(dispersion, self._shortest), self.kinetics.within_laws(dispersion.reactions)
        uniform = spectrum(reduced[None])[0][0] if len(reduced) else np.zeros(0, complex)
        if len(uniform) and (is_on_continuum or self.search.is_multiple(values)):
            uniform[np.argmin(np.abs(uniform))] = 0
            uniform = uniform[np.argsort(-uniform.real, kind="stable")]
        caveats = self.notes if self.is_brief else state.notes
        if is_on_continuum:
            caveats.append(
                "The steady states form a continuum, unless a process is too slow to show beside the rest. The one "
                "given is near where the kinetics lead from the mean initial state. A shift along it counts as neutral."
            )
        if reason := ray.ill_posed():
            state.kind = "ill-posed"
            state.notes.append(f"Ever shorter waves grow ever faster: {reason}. No lattice converges.")
        else:
            state.kind = _kind(uniform, ray, int((uniform == 0).sum()) * is_on_continuum)
            at_zero = [*uniform[:1], *[0j] * bool(self.kinetics.dependent)]
            candidates = [*(Peak(0, value) for value in at_zero), *ray.peaks]
            self._describe(state, ray, max(candidates, key=lambda peak: peak.value.real))
        if state.kind == "undecided":
            state.notes.append("A uniform change has a rate of 0, within rounding, so nonlinear terms decide.")
        if problem := obstacle(self.system, self.lattice, dispersion):
            caveats.append(problem)
        if not self.is_brief:
            state.curve = _curve(ray, self._shortest)
            state.box = None if problem or reason else fastest_mode(ray, self.lattice)
        return state

    def _describe(self, state: State, ray: Ray, fastest: Peak) -> None:
        state.growth_rate, wave = float(fastest.value.real), fastest.wavenumber * ray.direction
        if fastest.wavenumber and not ray.dispersion.is_isotropic:
            state.direction = ray.direction.tolist()
            if shared_tensor(ray.dispersion) is not None:
                state.notes.append("All directions grow equally fast. The one given has the shortest waves.")
        if math.isinf(fastest.wavenumber):
            state.wavelength = 0.0
            if state.growth_rate > 0:
                state.cells_per_wavelength, state.resolved = 0.0, False
                state.notes.append(
                    "Growth persists in the shortest waves, as what drives it does not diffuse. A pattern will vary "
                    "from cell to cell on any lattice. A little diffusion in every species gives it a size."
                )
            return
        state.frequency = float(ray.dispersion.frequencies(wave[None], np.array([fastest.value]))[0])
        if fastest.wavenumber:
            state.wavelength = math.tau / float(fastest.wavenumber)
            spacings = np.where(np.array(self.lattice.shape) > 1, self.lattice.spacings, self.lattice.spacing)[::-1]
            turns = spacings * (fastest.wavenumber if ray.dispersion.is_isotropic else np.abs(wave))
            state.cells_per_wavelength = math.tau / float(turns.max())
            state.resolved = state.cells_per_wavelength >= ENOUGH_CELLS

    def analyse(self, guesses: Sequence[State], starts: int) -> Analysis:
        found, notes = self.search.run(starts, [np.array([*one.values.values()]) for one in guesses]), self.notes
        if len(found.states) > MOST_STATES:
            notes.append(f"Only the {MOST_STATES} states nearest to the initial one are given. There are more.")
        if len(found.negative) and not self.is_brief:
            notes.append(
                f"Left out: {len(found.negative)} state(s) with negative values that this start cannot lead to, such "
                f"as {in_words(self._named(found.negative[0]))}."
            )
        states = [
            self._judge(values, number == found.on_continuum)
            for number, values in enumerate(found.states[:MOST_STATES])
        ]
        totals = [
            Total(
                {name: weight for name, weight in self._named(law).items() if weight},
                float(law @ self.search.start.mean),
            )
            for law in as_amounts(self.kinetics.laws)
        ]
        return Analysis(states, totals, notes)


def analyse(
    config: Config, guesses: Sequence[State] = (), starts: int = MANY_STARTS, is_brief: bool = False
) -> Analysis:
    """A brief one, for a sweep, has no curves and no box modes, and gathers the notes that hold for a whole range."""
    # The search passes through states at which the kinetics overflow, and tests for that itself.
    with np.errstate(all="ignore"):
        try:
            return Study(config, is_brief).analyse(guesses, starts)
        except (OverflowError, np.linalg.LinAlgError):
            raise InputError(
                "species: the rates and diffusion coefficients span more than double precision holds. Look for a "
                "division by zero or a wrong exponent, or use other units."
            ) from None
