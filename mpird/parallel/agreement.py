"""Making a failure on any rank a failure on all of them, so that none is left waiting."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from mpird.errors import MpirdError, RunError, describe_os_error
from mpird.parallel.world import Communicator, Value


def _first(one: Value | None, other: Value | None) -> Value | None:
    return other if one is None else one


def first_of(communicator: Communicator, value: Value | None) -> Value | None:
    """The value of the lowest rank that has one. Collective."""
    return communicator.allreduce(value, op=_first) if any_of(communicator, value is not None) else None


def any_of(communicator: Communicator, truth: bool) -> bool:
    """Collective, and several times quicker than a reduction of Python objects."""
    return bool(largest_of(communicator, np.array([float(truth)]))[0]) if communicator.size > 1 else truth


def largest_of(communicator: Communicator, values: np.ndarray) -> np.ndarray:
    """Each entry's maximum over the ranks, with NaN as infinity. Collective, and quick enough for every step."""
    result = np.where(np.isnan(values), np.inf, values)
    if communicator.size > 1:
        from mpi4py import MPI

        communicator.Allreduce(MPI.IN_PLACE, result, MPI.MAX)
    return result


def sum_of(communicator: Communicator, values: np.ndarray) -> None:
    """Replace each entry by its sum over the ranks. Use it only where that is exact, as for integers. Collective."""
    if communicator.size > 1:
        from mpi4py import MPI

        communicator.Allreduce(MPI.IN_PLACE, values, MPI.SUM)


@contextmanager
def together(communicator: Communicator) -> Iterator[None]:
    """Raise on every rank the first `MpirdError` or `OSError` that the body raised on any.

    Collective. The body itself must make no collective call after a point where it can fail.
    """
    failure: MpirdError | None = None
    try:
        yield
    except MpirdError as error:
        failure = error
    except OSError as error:
        failure = RunError(describe_os_error(error))
    failure = first_of(communicator, failure)
    if failure is not None:
        raise failure


def on_root(communicator: Communicator, action: Callable[[], Value]) -> Value:
    """Call `action` on rank 0 alone, and give every rank its result or its failure."""
    result = None
    with together(communicator):
        if communicator.rank == 0:
            result = action()
    return communicator.bcast(result)
