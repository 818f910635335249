"""The equations for a small wave exp(i k·x + λt) on a uniform state. Axes are in the config's order: x, y, z."""

import functools
from dataclasses import dataclass

import numpy as np

from mpird.expressions.derivative import jacobian
from mpird.expressions.graph import ZERO, Node, symbol
from mpird.model.system import System
from mpird.model.transport import entries_of
from mpird.studies.stability.kinetics import Kinetics

_ROUNDING = 1e-13


def spectrum(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each matrix's eigenvalues, the fastest first, and their errors. A real part within its error is made 0.

    Each has its own bound, so that a slow mode is not lost beside one that is many decades faster.
    """
    values, right = np.linalg.eig(matrices)
    sizes = np.abs(matrices)
    largest = np.maximum(np.abs(values).max(axis=1), np.sqrt(sizes * sizes.swapaxes(1, 2)).max(axis=(1, 2)))
    left = np.full_like(right, np.nan)
    is_regular = np.abs(np.linalg.det(right)) > 1e-300
    left[is_regular] = np.linalg.inv(right[is_regular])
    residuals = 4 * np.abs(matrices @ right - right * values[:, None, :]) + _ROUNDING * sizes @ np.abs(right)
    errors = np.fmin(np.einsum("sij,sji->si", np.abs(left), residuals), 10 * _ROUNDING * largest[:, None])
    # Rounding splits a double eigenvalue by the root of its size, so a slight imaginary part is no oscillation.
    turning = np.where(np.abs(values.imag) > np.maximum(errors, 1e-7 * np.abs(values.real)), values.imag, 0)
    values = np.where(np.abs(values.real) > errors, values.real, 0) + 1j * turning
    order = np.argsort(-values.real, axis=1, kind="stable")
    return np.take_along_axis(values, order, 1), np.take_along_axis(errors, order, 1)


def significant(values: np.ndarray) -> np.ndarray:
    """The sizes of those that are more than rounding."""
    sizes = np.abs(values).ravel()
    return sizes[sizes > 1e-15 * sizes.max(initial=0)]


@dataclass(frozen=True)
class Dispersion:
    """λ is an eigenvalue of J − Σ k_a k_b D_ab − i Σ k_a V_a. The last two indices of each are species."""

    reactions: np.ndarray
    diffusion: np.ndarray
    flow: np.ndarray
    """Less the drift."""
    drift: np.ndarray
    """A velocity that all species share. It carries a pattern along, and does nothing to its growth."""

    @property
    def dimension(self) -> int:
        return len(self.flow)

    @functools.cached_property
    def has_flow(self) -> bool:
        return bool(self.flow.any())

    @functools.cached_property
    def is_isotropic(self) -> bool:
        alike = np.multiply.outer(np.eye(self.dimension), self.diffusion[0, 0])
        return self.dimension == 1 or (not self.has_flow and np.array_equal(self.diffusion, alike))

    def diffusion_along(self, direction: np.ndarray) -> np.ndarray:
        along = np.einsum("a,b,abij->ij", direction, direction, self.diffusion)
        return np.where(np.abs(along) > 1e-14 * np.abs(self.diffusion).max(axis=(0, 1)), along, 0)

    def flow_along(self, direction: np.ndarray) -> np.ndarray:
        along = np.einsum("a,aij->ij", direction, self.flow)
        return np.where(np.abs(along) > 1e-14 * np.abs(self.flow).max(axis=0), along, 0)

    def matrices(self, waves: np.ndarray) -> np.ndarray:
        """For wave vectors in rows."""
        real = self.reactions - np.einsum("sa,sb,abij->sij", waves, waves, self.diffusion)
        return real - 1j * np.einsum("sa,aij->sij", waves, self.flow) if self.has_flow else real

    def leading(self, waves: np.ndarray) -> np.ndarray:
        """The eigenvalue that grows fastest, as seen when moving with the drift."""
        return spectrum(self.matrices(waves))[0][:, 0]

    def frequencies(self, waves: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Angular, as seen from the lattice."""
        turning = values.imag if self.has_flow else -np.abs(values.imag)
        carried = waves @ self.drift
        return np.abs(turning - (carried if self.has_flow else np.abs(carried)))


@functools.lru_cache(maxsize=4)
def _flow_graphs(velocities: tuple[tuple[Node, ...], ...], names: tuple[str, ...]) -> list[Node]:
    fluxes = [
        own[axis] * symbol(name)
        for axis in range(len(velocities[0]))
        for own, name in zip(velocities, names, strict=True)
    ]
    return [slope for row in jacobian(fluxes, names) for slope in row]


def linearise(system: System, kinetics: Kinetics, state: np.ndarray) -> Dispersion:
    """A uniform state has no gradients, so D and D_uv count by their values alone. A velocity's slopes count too."""
    dimension, count = system.scope.dimension, len(state)
    diffusion = np.zeros((dimension, dimension, count, count))
    for index, species in enumerate(system.species):
        transport = species.transport
        matrices = {species.name: transport.matrix} | {other: one.matrix for other, one in transport.cross.items()}
        for other, matrix in matrices.items():
            entries = kinetics.values_of([entry / transport.capacity for entry in entries_of(matrix)], state[None])
            diffusion[:, :, index, system.names.index(other)] = entries.reshape(dimension, dimension)[::-1, ::-1]
    velocities = tuple(
        tuple(part / one.capacity for part in one.velocity[::-1]) or (ZERO,) * dimension
        for one in (species.transport for species in system.species)
    )
    flow = kinetics.values_of(_flow_graphs(velocities, system.names), state[None]).reshape(dimension, count, count)
    shared = np.multiply.outer(flow[:, 0, 0], np.eye(count))
    drift = flow[:, 0, 0] * np.isclose(flow, shared, rtol=1e-14, atol=0).all()
    return Dispersion(kinetics.at(state[None])[2][0], diffusion, 0 * flow if drift.any() else flow, drift)
