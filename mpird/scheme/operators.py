"""Which diffusion operator each species gets."""

from fractions import Fraction

import numpy as np

from mpird.expressions.graph import Node
from mpird.model.system import Species
from mpird.scheme.diffusion import Links, NinePoint, Operator, Product, Shells
from mpird.scheme.moments import calibrated_gamma
from mpird.scheme.plan import Plan, conductance
from mpird.scheme.statics import Statics
from mpird.scheme.stencils import shell_weights


def _shells(plan: Plan, tag: str, share: float) -> Shells:
    dimension = plan.lattice.dimension
    if plan.config.scheme.stencil == "classic":
        return Shells(tag, dimension, plan.dtype, ((1, Fraction(1)),), float(plan.gamma) * share)
    weights = shell_weights(dimension, plan.N)
    excess = plan.gamma / calibrated_gamma(plan.N)
    # At N = 1 the weights are small whole multiples of the last, which then needs no multiplication.
    unit = weights[max(weights)] if plan.N == 1 else Fraction(1)
    matched = Product(tag, dimension, plan.dtype, plan.N, plan.gamma, share) if plan.N > 1 and excess == 1 else None
    relative = tuple((square, weight / unit) for square, weight in weights.items())
    return Shells(tag, dimension, plan.dtype, relative, float(unit * excess) * share, matched)


def choose_operator(plan: Plan, species: Species, tag: str, statics: Statics) -> Operator:
    scheme, dimension = plan.config.scheme, plan.lattice.dimension
    diagonals = scheme.stencil != "classic"
    if isinstance(species.diffusion, Node):
        # Relative to the largest, so that no choice of units can underflow in single precision.
        field = statics.add(conductance(species, plan.system) / (plan.largest_diffusion or 1.0))
        return Links(tag, dimension, field, float(plan.gamma), diagonals, False, _shells(plan, tag, 1.0).most_damped)
    share = species.diffusion / plan.largest_diffusion
    if plan.system.mask is not None:
        field, damped = statics.add(plan.system.mask), _shells(plan, tag, share).most_damped
        return Links(tag, dimension, field, float(plan.gamma) * share, diagonals, True, damped)
    if scheme.stencil == "classic":
        return _shells(plan, tag, share)
    general = _uniform(plan, tag, share)
    is_nine_point = dimension == 2 and plan.N == share == 1 and plan.gamma == calibrated_gamma(1)
    return NinePoint(general) if is_nine_point and plan.dtype == np.float64 else general


def _uniform(plan: Plan, tag: str, share: float) -> Product | Shells:
    scheme, dimension, calibrated = plan.config.scheme, plan.lattice.dimension, calibrated_gamma(plan.N)
    # euler scales the fastest species' stencil, as the paper does. The others match each species' own γ.
    gamma, scaled = (plan.gamma, share) if scheme.method == "euler" else (plan.gamma * Fraction(share), 1.0)
    if scheme.stencil == "shells" and (scheme.method == "euler" or gamma == calibrated):
        return _shells(plan, tag, share) if dimension > 1 else Product(tag, 1, plan.dtype, plan.N, gamma, scaled)
    return Product(tag, dimension, plan.dtype, plan.N + (gamma < calibrated), gamma, scaled)
