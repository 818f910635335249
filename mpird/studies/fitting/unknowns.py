"""The fitted parameters, and the scale on which the optimiser moves them."""

from dataclasses import dataclass

import numpy as np

from mpird.config.schema import Config
from mpird.errors import InputError, suggest
from mpird.model.scope import Scope

# Positive bounds at least this far apart call for a log scale.
_LOG_SPAN = 10


@dataclass(frozen=True)
class Unknowns:
    """A point is a vector of scaled values: logarithms, or shares of the range."""

    names: tuple[str, ...]
    first: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @property
    def is_log(self) -> np.ndarray:
        return (self.low > 0) & (self.high >= _LOG_SPAN * self.low)

    def scaled(self, values: np.ndarray) -> np.ndarray:
        return np.where(
            self.is_log, np.log(np.where(self.is_log, values, 1)), (values - self.low) / (self.high - self.low)
        )

    def natural(self, point: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            values = np.where(self.is_log, np.exp(point), self.low + point * (self.high - self.low))
        return np.clip(values, self.low, self.high)

    def slopes(self, point: np.ndarray) -> np.ndarray:
        """Of each natural value by its scaled one."""
        return np.where(self.is_log, self.natural(point), self.high - self.low)

    @property
    def typical(self) -> np.ndarray:
        """A size for each value, which serves where the value itself is near zero."""
        return np.where(self.first != 0, 100 * np.abs(self.first), self.high - self.low)

    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        return self.scaled(self.low), self.scaled(self.high)

    def named(self, point: np.ndarray) -> dict[str, float]:
        return dict(zip(self.names, map(float, self.natural(point)), strict=True))

    def starts(self, count: int, seed: int) -> list[np.ndarray]:
        """The config's values, then a Latin hypercube over the bounds."""
        generator, (low, high) = np.random.default_rng(seed), self.bounds
        strata = generator.permuted(np.tile(np.arange(count - 1), (len(low), 1)), axis=1).T
        shares = (strata + generator.uniform(0.1, 0.9, strata.shape)) / max(1, count - 1)
        return [self.scaled(self.first), *(low + shares * (high - low))]


def read_unknowns(config: Config) -> Unknowns:
    if config.fit is None:
        raise InputError(
            "fit: is missing. Add [fit] with `parameters`, and [[fit.data]]; `mpird init fit-binding` has both."
        )
    if not config.fit.parameters:
        raise InputError("fit.parameters: is empty. Give each its bounds, as in { D = [0.1, 10] }.")
    scope, rows = Scope(config), []
    for name, given in config.fit.parameters.items():
        key = f"fit.parameters.{name}"
        if name not in config.parameters:
            raise InputError(f"{key}: needs a starting value under [parameters]. {suggest(name, config.parameters)}")
        if name not in scope.constants:
            raise InputError(f"{key}: varies in space or time. Fit the numbers that it is made from.")
        bounds = scope.numbers(given, key)
        if len(bounds) != 2 or not bounds[0] < bounds[1]:
            raise InputError(f"{key}: takes [low, high], with low below high.")
        if not bounds[0] <= scope.constants[name] <= bounds[1]:
            raise InputError(
                f"{key}: parameters.{name} = {scope.constants[name]:g} is outside these bounds. Change either."
            )
        rows.append([scope.constants[name], *bounds])
    return Unknowns(tuple(config.fit.parameters), *np.array(rows).T)
