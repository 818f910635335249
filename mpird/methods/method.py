"""What every time method has. Those with a fixed step build on `FixedStep`."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from mpird.config.schema import Config
from mpird.errors import InputError
from mpird.methods.kinetics.rates import Kinetics
from mpird.model.system import System
from mpird.space.calibration import Calibration
from mpird.space.cells import Stage
from mpird.space.fluxes.flux import Form
from mpird.space.limits import OrderLimit
from mpird.space.numbers import Numbers
from mpird.space.space import Space

if TYPE_CHECKING:
    from mpird.methods.plan import Plan


@dataclass(frozen=True)
class Leg:
    """Stages with the numbers for one use of them."""

    stages: tuple[Stage, ...]
    numbers: Numbers
    timing: tuple[float, ...] = ()
    """The arguments of `FixedStep.leg` that made it."""
    order: np.ndarray | None = None
    """For a leg in several turns: the stage of each level. A number may then be an array with an entry for each."""


class Method:
    form = Form.MATCHED_STEP
    parts = 1
    """The fields that it steps for each species."""
    copies = 2
    """Of those fields in memory."""
    kept_parts = 0
    """The kept fields that it needs for each species."""

    steps_in_place = False
    """Whether a whole step overwrites the species that stay put, which then need no second copy."""

    def __init__(self, plan: "Plan") -> None:
        self.plan = plan
        self.space = Space(plan, self.parts, self.form)
        rates = self.space.in_kernel([species.reaction for species in plan.system.species])
        self.kinetics = Kinetics(plan.system.names, tuple(rates))

    @property
    def map_fields(self) -> range:
        """The kept fields that hold the maps' times."""
        first = self.kept_parts * len(self.plan.system.names)
        return range(first, first + len(self.plan.system.maps))

    @property
    def kept_fields(self) -> int:
        return self.map_fields.stop

    @classmethod
    def refuse(cls, config: Config, system: System) -> None:
        """Raise an `InputError` that names a feature which this method cannot take."""
        for key in system.noise_keys:
            raise InputError(
                f'{key}: noise cannot be combined with {config.scheme.method}. Use scheme.method = "euler".'
            )

    @classmethod
    def order_limits(cls, calibration: Calibration) -> list[OrderLimit]:
        """The orders in Δx that the method and its stencil allow, each with the advice that would raise it."""
        raise NotImplementedError

    def described(self) -> dict[str, str]:
        """The method's rows in what `check` prints."""
        raise NotImplementedError

    def usual_legs(self) -> list[Leg]:
        """The legs that nearly every run takes. The first is the one that most steps take."""
        raise NotImplementedError

    def expected_levels(self) -> float:
        """About how many stages a run to the plan's end takes, which decides whether its kernel is tuned at once."""
        raise NotImplementedError
