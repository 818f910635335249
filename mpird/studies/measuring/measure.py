"""`measure` as a function that returns data."""

import os
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mpird.errors import InputError, suggest
from mpird.parallel.world import speaking_rank
from mpird.storage import views
from mpird.storage.reader import Run
from mpird.studies import calling
from mpird.studies.measuring.common import Request, refuse_surfaces
from mpird.studies.measuring.conduction import apd, velocity
from mpird.studies.measuring.fronts import roundness, speed
from mpird.studies.measuring.rhythms import period, wavelength
from mpird.studies.measuring.tips import tips

# Each with the options that it takes.
MEASURES = {
    "speed": (speed, "level from to at direction"),
    "roundness": (roundness, "level time at"),
    "period": (period, "level from to at probe"),
    "wavelength": (wavelength, "time"),
    "tips": (tips, "level from to"),
    "velocity": (velocity, "map at direction"),
    "apd": (apd, "map at probe level from to"),
}
# In the order of a request's fields.
_PLACES = ("time", "from", "to", "at", "direction", "probe", "map")


def measured(run: Run, quantity: str, given: Mapping[str, Any]) -> tuple[dict[str, Any], str | None]:
    """The result, and any warning. `given` has each of the command's options."""
    measurer, taken = MEASURES[quantity]
    for option in ("level", *_PLACES):
        if given[option] not in (None, []) and option not in taken.split():
            raise InputError(f"--{option}: {quantity} does not use it. It takes --{', --'.join(taken.split())}.")
    if not views.long_axes(run) and measurer not in (period, velocity, apd):
        raise InputError(f"{quantity} needs frames of more than one cell.")
    # Probes record every species, whatever the frames hold.
    is_probed = given["probe"] and set(given["species"] or ["?"]) <= run.config["species"].keys()
    species = given["species"] if is_probed else views.species_of(run, given["species"])
    # Those that use maps refuse a surface's as they choose it.
    if not given["probe"] and measurer not in (velocity, apd):
        used = list(dict.fromkeys([*species, *run.species]))[: 1 + (measurer is tips)]
        refuse_surfaces(run, used)
    places = (given[option] for option in _PLACES)
    result = measurer(Request(run, species, given["level"] or (), *places))
    return calling.as_data({"species": species[0], **result.values, "table": result.table}), result.warning


def _names(given: str | Sequence[str] | None) -> list[str]:
    return [] if given is None else [*map(str, np.ravel(given))]


def measure(
    run: Run | str | os.PathLike[str],
    quantity: str,
    *,
    species: str | Sequence[str] | None = None,
    level: float | Sequence[float] | None = None,
    time: float | None = None,
    since: float | None = None,
    until: float | None = None,
    at: float | Sequence[float] | None = None,
    direction: float | Sequence[float] | None = None,
    probe: str | None = None,
    map: str | Sequence[str] | None = None,
) -> dict[str, Any]:
    """Measure a run or a run directory, as `mpird measure --json` does. `since` and `until` are its --from and --to.

    The quantity is "speed", "roundness", "period", "wavelength", "tips", "velocity" or "apd". A doubtful result comes
    with a `RuntimeWarning`.
    """
    if (quantity := str(quantity).lower()) not in MEASURES:
        raise InputError(f"quantity: '{quantity}' cannot be measured. {suggest(quantity, MEASURES)}")
    given: dict[str, Any] = {"species": _names(species), "map": _names(map), "probe": probe}
    for option, name, value in (("time", "time", time), ("from", "since", since), ("to", "until", until)):
        given[option] = None if value is None else calling.finite(value, name)
    for name, values in (("level", level), ("at", at), ("direction", direction)):
        given[name] = None if values is None else [calling.finite(one, name) for one in np.array(values, object).flat]
    with calling.called_from_python():
        result, warning = measured(run if isinstance(run, Run) else Run(run), quantity, given)
    if warning and speaking_rank() == 0:
        warnings.warn(f"mpird: {calling.without_flags(warning)}", RuntimeWarning, stacklevel=2)
    return result
