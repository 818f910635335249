"""From a config to the plan of a run: its equations, its Δx and Δt, its end, its order and its method."""

import importlib
from dataclasses import dataclass

from mpird.config.schema import Config
from mpird.errors import InputError
from mpird.methods.method import Method
from mpird.model.building import build_system
from mpird.model.system import System
from mpird.parallel.agreement import together
from mpird.parallel.world import Alone, Communicator
from mpird.space.calibration import Calibration, calibrate
from mpird.space.fluxes.flux import Form
from mpird.space.limits import OrderLimit, check_stencil, geometry_orders, refuse_wide_stencil

MOST_STEPS, MOST_STIMULI = 10**13, 10**7
USUAL_TOLERANCE, FINEST_TOLERANCE, COARSEST_TOLERANCE = 1e-4, 1e-10, 0.1


@dataclass(frozen=True)
class Plan(Calibration):
    end: float
    tolerance: float
    order: int
    """In Δx, on smooth solutions."""
    order_advice: str

    @property
    def seeks_steady(self) -> bool:
        """Whether it has no time, and only a steady state. Its `end` is then 0."""
        return self.config.scheme.method == "steady"


def _method_class(config: Config, system: System) -> type[Method]:
    """`scheme.method = "euler"` is the class Euler in euler.py."""
    name = config.scheme.method
    if name == "strang" and system.drifts and config.scheme.kinetics == "explicit" and not system.noise_keys:
        # With a flow, Euler takes Heun's two stages. Those are of second order at an inflow too, unlike a splitting.
        name = "euler"
    return getattr(importlib.import_module(f"mpird.methods.{name}"), name.title())


def _end(calibration: Calibration) -> float:
    """The time at which the run ends. One that could never be reached is refused."""
    time, system, step = calibration.config.time, calibration.system, calibration.step
    if calibration.config.scheme.method == "steady":
        return 0.0
    end = (time.steps or 0) * step if time.end is None else system.scope.number(time.end, "time.end")
    if end < 0:
        raise InputError(f"time.end: is {end:g}, but time runs from 0 upwards.")
    if end / step > MOST_STEPS:
        mend = 'coarsen, or use scheme.method = "adaptive"' if calibration.is_calibrated else "or remove time.step"
        raise InputError(f"time.end: lies {end / step:.3g} steps of {step:g} away. Check the units, {mend}.")
    for stimulus in (one for one in system.stimuli if one.times.count(end) > MOST_STIMULI):
        raise InputError(f"{stimulus.key}.every: makes over {MOST_STIMULI} stimuli. Raise it, or use a reaction term.")
    return end


def _tolerance(calibration: Calibration) -> float:
    given = calibration.config.scheme.tolerance
    tolerance = USUAL_TOLERANCE if given is None else calibration.system.scope.number(given, "scheme.tolerance")
    if not FINEST_TOLERANCE <= tolerance <= COARSEST_TOLERANCE:
        raise InputError(
            f"scheme.tolerance: is {tolerance:g}, but must lie from {FINEST_TOLERANCE:g} to {COARSEST_TOLERANCE:g}. It "
            "is relative to each species' own size, so small concentrations need no smaller one."
        )
    return tolerance


def _order(calibration: Calibration) -> OrderLimit:
    """The run's order in Δx, which is the lowest that any of its parts allows. The first such part gives the advice."""
    scheme, system = calibration.config.scheme, calibration.system
    noise = (2, "with noise, this is the order of averages over many seeds, not of one run")
    limits = [
        *[noise] * bool(system.noise_keys),
        *[(2, "pools and sums over the lattice are coupled to it at second order")] * bool(system.scope.lines),
        *geometry_orders(scheme, system, calibration.lattice, calibration.excess),
        *_method_class(calibration.config, system).order_limits(calibration),
    ]
    return min(limits, key=lambda limit: limit[0])


def make_plan(config: Config, communicator: Communicator | None = None) -> Plan:
    """Check a config, and derive all that a run needs but its graphs and its memory. Collective."""
    communicator = communicator or Alone()
    with together(communicator):
        system = build_system(config)
    is_calibrated = _method_class(config, system).form is not Form.RATE
    check_stencil(config.scheme, len(config.lattice.shape), is_calibrated)
    _method_class(config, system).refuse(config, system)
    refuse_wide_stencil(config, system)
    calibration = calibrate(config, system, communicator, is_calibrated)
    order, advice = _order(calibration)
    return Plan(
        **vars(calibration), end=_end(calibration), tolerance=_tolerance(calibration), order=order, order_advice=advice
    )


def make_method(plan: Plan) -> Method:
    return _method_class(plan.config, plan.system)(plan)
