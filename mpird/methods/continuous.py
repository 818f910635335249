"""The equations on the lattice as du/dt = F(u, t), with time left continuous, for methods with no fixed step."""

from mpird.config.schema import Config
from mpird.errors import InputError
from mpird.expressions.graph import ONE, ZERO, larger
from mpird.methods.kinetics.rates import Vector, moved, size
from mpird.methods.method import Leg, Method
from mpird.methods.plan import Plan
from mpird.model.system import System
from mpird.space.calibration import Calibration
from mpird.space.fluxes.flux import Form
from mpird.space.limits import OrderLimit
from mpird.space.numbers import LENGTH, NEXT, START, Numbers


class Continuous(Method):
    form = Form.RATE

    def __init__(self, plan: Plan) -> None:
        super().__init__(plan)
        self.numbers = self.space.rate_numbers() | {START: 0.0, NEXT: 0.0}

    @classmethod
    def refuse(cls, config: Config, system: System) -> None:
        super().refuse(config, system)
        name = config.scheme.method
        if config.lattice.spacing is None and config.lattice.size is None:
            raise InputError(f"lattice.spacing: is missing, and {name} cannot derive it from a step. Give it, or size.")
        if config.scheme.gamma is not None:
            raise InputError(f"scheme.gamma: {name} has no fixed γ. Remove it; scheme.tolerance sets the accuracy.")

    @classmethod
    def order_limits(cls, calibration: Calibration) -> list[OrderLimit]:
        return [(2 * calibration.N, f"scheme.N = {calibration.N + 1} gives order {2 * calibration.N + 2}")]

    @property
    def foresees_kinetics(self) -> bool:
        return True

    def foreseen(self) -> Vector:
        """τ f, for the walls' time τ. A reaction with a rate above 1/τ is over sooner, and adds f over that rate."""
        values, walled = self.space.before(), self.space.walls.names
        slopes = self.kinetics.at([row[n] for n, row in enumerate(self.kinetics.slopes)], values, START)
        each = zip(self.kinetics.names, self.kinetics(values, START), slopes, strict=True)
        return [LENGTH * f / larger(LENGTH * size(slope), 1) if name in walled else ZERO for name, f, slope in each]

    def rates(self) -> Vector:
        """F in each cell. For a species in balance, it is what must vanish."""
        pairs = zip(self.kinetics.names, self.kinetics(self.space.before(), START), strict=True)
        return moved(self.space.rates(self.foreseen()), ONE, [self.space.balances.get(*pair) for pair in pairs])

    def for_inflows(self) -> tuple[list[Leg], Numbers]:
        return [], self.numbers

    @property
    def precision(self) -> str:
        return "double" if self.plan.config.scheme.precision == "double" else "computed in double and stored in single"
