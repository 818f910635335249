"""`stability` as a function that returns data."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

from mpird.config.arrays import is_array
from mpird.config.loading import ConfigLike, load
from mpird.config.schema import Config
from mpird.errors import InputError
from mpird.inputs.opening import remembering_files
from mpird.studies import calling
from mpird.studies.stability.analysis import Analysis, analyse
from mpird.studies.stability.report import sweep_table
from mpird.studies.stability.sweep import Span, Sweep, axes_of


@remembering_files()
def studied(config: Config, spans: Sequence[Span]) -> Analysis | Sweep:
    return Sweep(config, axes_of(spans, config)) if spans else analyse(config)


def table_of(result: Analysis | Sweep) -> dict[str, Any]:
    return calling.as_data(sweep_table(result) if isinstance(result, Sweep) else dataclasses.asdict(result))


def _span(name: str, given: Any) -> Span:
    label = f"sweep of {name}"
    if isinstance(given, list | range) or is_array(given):
        # `mpird.sweep` takes the same list as the values themselves.
        raise InputError(
            f"{label}: takes a range, not a list of values. Write the tuple (LOW, HIGH) or (LOW, HIGH, COUNT), as in "
            "(1, 5)."
        )
    numbers = [calling.finite(one, label) for one in given] if isinstance(given, tuple) else []
    return Span(str(name), numbers, label, "(LOW, HIGH) or (LOW, HIGH, COUNT), as in (1, 5)")


def stability(config: ConfigLike, *, sweep: Mapping[str, tuple[float, ...]] | None = None) -> dict[str, Any]:
    """A config's uniform steady states and what grows from them, as `mpird stability --json` gives them.

    `sweep` has a tuple (low, high) or (low, high, count) for one key, to find its thresholds, or for two, to map them.
    """
    if not isinstance(sweep, Mapping | None):
        raise InputError('sweep: must be a dict, such as {"B": (1, 5)}.')
    with calling.called_from_python():
        table = table_of(studied(load(config), [_span(*item) for item in (sweep or {}).items()]))
    return table | {"notes": [*map(calling.without_flags, table["notes"])]}
