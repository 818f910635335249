"""The warning that the initial state alone shows: explicit kinetics that are unstable."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from mpird.auditing.mending import stable_step
from mpird.expressions.derivative import jacobian
from mpird.expressions.graph import ZERO
from mpird.lattice.geometry import Block
from mpird.methods.advice import mend
from mpird.methods.fixed import FixedStep
from mpird.methods.method import Method
from mpird.model.gates import roles_of
from mpird.model.sampling import SLAB_CELLS, sample
from mpird.parallel.agreement import on_root
from mpird.parallel.world import Communicator
from mpird.stepping.surfaces.placing import where_they_live

# Eigenvalues are costly, so only the cells with the largest bound on them are tried.
_CANDIDATES = 64


def _fastest_decay(matrices: np.ndarray) -> np.ndarray:
    """The largest |λ| of each matrix, among the modes that decay or oscillate.

    A mode that grows is left out, as a long step makes it inaccurate but not unstable.
    """
    modes = np.linalg.eigvals(matrices)
    return np.abs(np.where(modes.real > 0.5 * np.abs(modes), 0, modes)).max(axis=1)


def stiffness_warning(
    method: Method,
    block: Block,
    fields: Mapping[str, np.ndarray],
    communicator: Communicator,
    times: Sequence[float] = (),
) -> str | None:
    """A warning if explicit kinetics are unstable at the given state, which has any `surface_fields`. Collective.

    An explicit step is stable while Δt |λ| is within the method's limit, for each eigenvalue λ of the kinetics'
    Jacobian J. Where kinetics and diffusion start from the same values, diffusion's damping of the checkerboard mode is
    taken from the diagonal of Δt J first. The largest sum of magnitudes in a row bounds |λ| (Gershgorin), so
    eigenvalues are found only in the cells where that bound is highest.
    """
    plan, system = method.plan, method.plan.system
    if not isinstance(method, FixedStep) or method.is_implicit:
        return None
    names = roles_of(system, plan.step).explicit if plan.config.scheme.kinetics == "rush-larsen" else system.names
    explicit = {species.name: species.reaction for species in system.species if species.name in names}
    entries = [entry for row in jacobian(list(explicit.values()), list(explicit)) for entry in row]
    if all(entry is ZERO for entry in entries):
        return None
    count, step = len(explicit), min(plan.step, plan.end / method.stride or plan.step)
    damping = np.zeros(count)
    if method.reacts_beside_diffusion:
        damping[:] = [sum(1 - flux.most_damped for flux in own) for own in method.space.fluxes_for(True)]
        damping *= step / plan.step
    graphs = where_they_live(entries, [name for name in explicit for _ in explicit], system)
    worst = (0.0, 0.0)
    for _, values in sample(graphs, system, plan.lattice, block, fields, cells=SLAB_CELLS // count):
        rows = (sum(map(np.abs, values[n * count : (n + 1) * count])) * step + damping[n] for n in range(count))
        bounds = np.nan_to_num(np.max(list(rows), axis=0), nan=0, posinf=0).ravel()
        if bounds.max() > max(worst[0], method.kinetic_limit):
            cells = np.argsort(bounds)[-_CANDIDATES:]
            rates = np.nan_to_num(np.stack([value.flat[cells] for value in values], 1), posinf=0, neginf=0)
            matrices = step * rates.reshape(-1, count, count)
            alone = _fastest_decay(matrices)
            combined = np.maximum(alone, _fastest_decay(matrices - np.diag(damping)))
            worst = max(worst, (float(combined.max()), float(alone[combined.argmax()])))
    combined_rate, product = communicator.allreduce(worst, op=max)
    if combined_rate <= method.kinetic_limit * (1 + 1e-9) or not math.isfinite(product):
        return None
    limit, longest = method.kinetic_limit - (combined_rate - product), step * method.kinetic_limit / combined_rate
    advice = mend(plan, on_root(communicator, lambda: stable_step(plan, times, longest)))
    if limit < 0.2 and product < 1:
        return f"γ is so near its stability limit that the kinetics tip the step past it. {advice}"
    implicit = "." if plan.config.scheme.method == "lawson" else ', or scheme.kinetics = "implicit".'
    return (
        f"the kinetics are stiff: Δt times their fastest rate at the start is {product:.3g}, past the stability "
        f"limit of {max(limit, 0):.3g}, so the run will probably blow up. {advice.removesuffix('.')}{implicit}"
    )
