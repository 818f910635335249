"""What a ripple in one species does to itself by way of the species in balance.

For a ripple with the squared wavenumber q_a along each axis, the equations become c ∂u/∂t = −A u, with

    A_uv = Σ_a q_a (D_uv)_aa − ∂f_u/∂v.

The species in balance, B, follow at once, which leaves A_uu − A_uB A_BB⁻¹ A_Bu. For Cahn and Hilliard's equation the
second term is M q (κ q + f″), and far outgrows any diffusion.
"""

from collections.abc import Sequence

import numpy as np

from mpird.expressions.derivative import derivatives
from mpird.expressions.graph import ZERO, Node, total, where
from mpird.expressions.linear import Factors
from mpird.model.species import Species
from mpird.model.system import System


def diffusive_entry(species: Species, other: str, squares: Sequence[float]) -> Node:
    """A_uv without the kinetics."""
    transport = species.transport
    if other != species.name and other not in transport.cross:
        return ZERO
    matrix = transport.matrix if other == species.name else transport.cross[other].matrix
    return total(matrix[axis][axis] * square for axis, square in enumerate(squares))


def entry(species: Species, other: str, squares: Sequence[float]) -> Node:
    return diffusive_entry(species, other, squares) - derivatives([species.production], other)[0]


def induced_rates(system: System, balanced: Sequence[str], squares: Sequence[float], sign: int = 1) -> dict[str, Node]:
    """−A_uB A_BB⁻¹ A_Bu, for each species that has such a term, but without the 1/c.

    It is 0 except where it speeds a ripple's decay, or with a `sign` of −1 its growth.
    """
    if not balanced:
        return {}
    rows, rates = [system.named(name) for name in balanced], {}
    factors = Factors([[entry(row, name, squares) for name in balanced] for row in rows])
    for species in system.stepped:
        answers = factors.solve([entry(row, species.name, squares) for row in rows])
        rate = -sign * total(entry(species, name, squares) * one for name, one in zip(balanced, answers, strict=True))
        if rate is not ZERO:
            # It is not finite where the balances have no hold on a ripple, and then limits nothing.
            rates[species.name] = where((rate > 0) * (rate < np.inf), rate, 0)
    return rates


def eliminated(matrices: np.ndarray, is_balanced: np.ndarray) -> np.ndarray:
    """Some matrices A, with the species in balance taken out."""
    kept, gone = np.flatnonzero(~is_balanced), np.flatnonzero(is_balanced)

    def part(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return matrices[:, rows][:, :, columns]

    if not len(gone):
        return matrices
    return part(kept, kept) - part(kept, gone) @ np.linalg.pinv(part(gone, gone), 1e-300) @ part(gone, kept)
