"""Diffusion along a surface. `shapes/sheets.py` has its links and its masses."""

from mpird.expressions.graph import ONE, ZERO
from mpird.lattice.geometry import AXES
from mpird.space.fluxes.flux import Flux, Form, Setting
from mpird.space.fluxes.links import Links
from mpird.space.numbers import number

# The masses are such that a cell's links weigh at most 4. So a ripple decays at up to twice that, and a calibrated step
# leaves −⅓ of it.
_FASTEST = 8


def flux_of(setting: Setting) -> Flux | None:
    calibration, surface, body = setting.calibration, setting.species.surface, setting.body
    if not (surface and setting.species.diffuses):
        return None
    along = [axis for axis in body.axes if not surface.side or AXES[2 - axis] != surface.side[0]]
    ratios = {axis: calibration.lattice.fineness[axis - body.axes[0]] ** 2 for axis in along}
    symbols = {axis: number(f"{setting.tag}.ratio.{axis}") for axis in along if ratios[axis] != 1}
    gamma, rate = float(calibration.gamma), calibration.largest_diffusion / calibration.lattice.spacing**2
    return Links(
        tag=setting.tag,
        faces={axis: symbols.get(axis, ONE) * body.face(axis) for axis in along},
        squares={},
        per_volume=body.per_volume,
        ratios={symbol: ratios[axis] for axis, symbol in symbols.items()},
        scale=rate if setting.form is Form.RATE else gamma,
        bound=_FASTEST,
        conductance=ONE,
        plain=None,
        is_deep=ZERO,
        most_damped=1 - _FASTEST * min(gamma, 1 / 6),
    )
