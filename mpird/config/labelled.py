"""The labels of xarray's and pandas' objects, which say where and when their values lie.

Neither package is imported. What is wrong raises `ValueError`, to which the caller adds the key.
"""

from typing import Any

import numpy as np

from mpird.lattice.geometry import AXES

_TIMES = ("t", "time")


def _numbers(labels: Any, name: Any) -> np.ndarray:
    numbers = np.asarray(labels)
    if numbers.dtype.kind not in "iuf" or not np.isfinite(numbers).all():
        raise ValueError(f"its labels along '{name}' are not all finite numbers. Give numbers in the config's units.")
    return numbers.astype(float)


def _index_columns(index: Any) -> dict[Any, Any]:
    columns = {name: np.asarray(index.get_level_values(n)) for n, name in enumerate(index.names) if name is not None}
    # Dates would be written as nanoseconds.
    return {name: _numbers(own, name) if own.dtype.kind in "mM" else own for name, own in columns.items()}


def labelled_columns(given: Any) -> dict[Any, Any] | None:
    """As a table: a data frame or a series whose index has a name, or a `DataArray` whose only axis is time."""
    name = getattr(given, "name", None)
    title = name if isinstance(name, str) else "value"
    if hasattr(given, "dims"):
        if len(given.dims) != 1 or str(axis := given.dims[0]).lower() not in _TIMES:
            return None
        if axis not in given.coords:
            raise ValueError(f"its axis '{axis}' has no coordinates. Give the times with .assign_coords({axis}=…).")
        return {"t": _numbers(given[axis], axis), title: np.asarray(given)}
    index: Any = getattr(given, "index", None)
    if not hasattr(index, "get_level_values"):
        return None
    columns = _index_columns(index)
    if hasattr(given, "columns"):
        return columns | {own: given[own] for own in given.columns} if columns else None
    if not columns and not np.array_equal(index, np.arange(len(given))):
        raise ValueError(
            'the series\' index has no name. Say what it is, as with .rename_axis("t"), or drop it with .to_numpy().'
        )
    return columns | {"value" if title in columns else title: np.asarray(given)} if columns else None


def placed(given: Any, values: np.ndarray) -> np.ndarray | None:
    """A `DataArray` as one record, which a .npy file can hold. None if its labels add nothing to a plain array.

    `values` are its own, with axes (…, z, y, x). The record has those, any times as `t`, and the rising coordinates of
    each axis in space, which are empty where it has none.
    """
    axes = {str(name).lower(): name for name in getattr(given, "dims", ())}
    if not axes:
        return None
    fields: dict[str, np.ndarray] = {}
    for name, labels in given.coords.items():
        word = str(name).lower()
        if name in given.dims and word not in (*AXES, *_TIMES):
            raise ValueError(
                f"has coordinates along '{name}', which is not x, y, z or time. Rename it, as with "
                f'.rename({{"{name}": "x"}}), or drop them with .drop_vars("{name}").'
            )
        if name not in given.dims and labels.ndim and word in (*AXES, *_TIMES):
            raise ValueError(
                f"its coordinate '{name}' is not one of its axes. Make it one with .swap_dims, or drop it with "
                f'.drop_vars("{name}").'
            )
        if word in _TIMES and (labels.ndim or labels.dtype.kind in "iuf"):
            fields["t"] = _numbers(labels, name).ravel()
    spatial = [axis for axis in AXES[::-1] if axis in axes]
    for number, axis in enumerate(spatial, values.ndim - len(spatial)):
        points = _numbers(given[axes[axis]], axis) if axes[axis] in given.coords else np.empty(0)
        if len(points) and points[0] > points[-1]:
            points, values = points[::-1], np.flip(values, number)
        if not np.all(np.diff(points) > 0):
            raise ValueError(f'its coordinates along {axis} must rise or fall throughout. Use .sortby("{axes[axis]}").')
        fields[axis] = points
    is_plain = not spatial or tuple(spatial) == AXES[: values.ndim][::-1]
    if is_plain and not any(map(len, fields.values())):
        return None
    fields["values"] = values
    record = np.zeros((), [(name, own.dtype, own.shape) for name, own in fields.items()])
    for name, own in fields.items():
        record[name] = own
    return record
