"""What every time method has. Those with a fixed step build on `FixedStep`."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from mpird.config.schema import Config
from mpird.errors import InputError
from mpird.expressions.graph import ONE, ZERO, Node, walk, where
from mpird.methods.kinetics.rates import Kinetics
from mpird.methods.local_balances import LocalBalances
from mpird.model.system import System
from mpird.space.calibration import Calibration
from mpird.space.cells import Stage
from mpird.space.fluxes.flux import Form
from mpird.space.limits import OrderLimit
from mpird.space.numbers import START, Numbers
from mpird.space.space import Space
from mpird.space.walls import readings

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
        rates = [ZERO if name in self.space.balances else rate for name, rate in self.space.productions.items()]
        self.reactions = Kinetics(plan.system.names, tuple(rates))
        """As the config has them, in every cell."""
        restrained = tuple(self.space.restrained(rates, self.foresees_kinetics))
        self.kinetics = Kinetics(plan.system.names, restrained, sum(bool(one.tallies) for one in plan.system.species))
        # These ask for static fields, which must all be known before any is allocated.
        wanted = (node for node in walk(plan.system.values.values()) if node.operation == "inflow")
        self.inflows = {node: self._inflow(*node.detail) for node in wanted}
        """For each in `series.values`, the rate at which it raises its species in a cell."""
        self.wall_values = (
            readings.values_on_walls(self.space) if plan.config.series and plan.config.series.probes else {}
        )
        """For probes: by piece of wall and species, the value on it."""
        self.local_balances = LocalBalances(self.space, plan, self.slope_fields.stop)

    def _inflow(self, name: str, through: str | None) -> Node:
        space, values = self.space, self.space.before()
        moved = space.rates_between_cells() if self.form is Form.RATE else space.between_cells(space.fluxes_for(True))
        changes = space.walls.changes(moved, space.by_name(self.foreseen()))
        kept = space.walls.freedom(name, self.foresees_kinetics or name in space.balances)
        (reaction,) = self.kinetics.at([space.productions[name]], values, START)
        undone = ZERO if kept is ONE else where(1 - kept, (1 - kept) * reaction, 0)
        return readings.inflow(space, name, through, changes, undone)

    def for_inflows(self) -> tuple[list[Leg], Numbers]:
        """The legs that lead from a solution to the values that transport would start from, and that step's numbers."""
        raise NotImplementedError

    @property
    def foresees_kinetics(self) -> bool:
        """Whether kinetics and transport start from the same values, so that a wall can allow for both."""
        return False

    def foreseen(self) -> list[Node]:
        """What the kinetics then add to each species while the walls act."""
        return []

    @property
    def map_fields(self) -> range:
        """The kept fields that hold the maps' times."""
        first = self.kept_parts * len(self.plan.system.names)
        return range(first, first + len(self.plan.system.maps))

    @property
    def slope_fields(self) -> range:
        """Those that hold how fast the coupled balances change, where a fixed step extrapolates them."""
        count = len(self.plan.system.balances.coupled) * self.plan.is_calibrated
        return range(self.map_fields.stop, self.map_fields.stop + count)

    @property
    def kept_fields(self) -> int:
        return self.local_balances.fields.stop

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
