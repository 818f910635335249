"""Laying a system's files on its lattice: whether they suit it, and what they hold."""

from collections.abc import Sequence

import numpy as np

from mpird.expressions.graph import symbols
from mpird.inputs.findings import Finding
from mpird.inputs.fit_to_lattice import check_fit
from mpird.lattice.geometry import Lattice
from mpird.model.system import System
from mpird.parallel.agreement import largest_of
from mpird.parallel.shares import even_share
from mpird.parallel.world import Communicator


def examine_files(system: System, lattice: Lattice, communicator: Communicator, asked: Sequence[int] | None) -> None:
    """Collective, so that no rank passes over a whole file. `asked` is the config's own process grid."""
    shaping = symbols(*(species.domain for species in system.species if species.domain is not None))
    shaping |= symbols(*filter(None, (graph for one in system.surfaces.values() for graph in (one.shape, one.within))))
    findings: list[Finding] = []
    for key, raster in system.scope.rasters.items():
        check_fit(raster, lattice, key)
        findings += [*raster.findings, *[raster.is_black_and_white] * (key in shaping and not raster.mesh)]
    if not findings:
        return
    # A file may be remembered from an earlier plan, and on some ranks only.
    are_open = largest_of(communicator, np.array([not finding.is_settled for finding in findings], float))
    if not are_open.any():
        return
    parts = zip(lattice.axes, even_share(lattice, communicator, asked).slices, lattice.shape, strict=True)
    share = {axis: (part.start, part.stop, cells) for axis, part, cells in parts}
    for finding, is_open in zip(findings, are_open, strict=True):
        if is_open:
            finding.settle(share, communicator)
