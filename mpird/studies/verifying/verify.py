"""`verify` as a function that returns data."""

import dataclasses
from collections.abc import Callable
from typing import Any

from mpird.config.loading import ConfigLike, load
from mpird.errors import InputError
from mpird.inputs.opening import remembering_files
from mpird.methods.plan import Plan, make_plan
from mpird.parallel.abort import abort_on_failure
from mpird.parallel.agreement import on_root
from mpird.parallel.world import Communicator, world
from mpird.running.report import Reporter
from mpird.studies import calling
from mpird.studies.verifying import verification


def verified(
    plan: Plan, communicator: Communicator, tolerance: float | None, threads: int, say: Callable[[str], None]
) -> dict[str, Any]:
    """Collective. All ranks get rank 0's timings."""
    result = verification.verify(plan, communicator, threads, say, is_timed=bool(tolerance))
    needed = verification.spacing_for(tolerance, result, plan) if tolerance else None
    table = {"time": plan.end, "order": plan.order, **dataclasses.asdict(result), "needed": needed}
    return communicator.bcast(calling.as_data(table))


@remembering_files()
def verify(
    config: ConfigLike,
    communicator: Communicator | None = None,
    *,
    tolerance: float | None = None,
    threads: int = 1,
    quiet: bool = False,
) -> dict[str, Any]:
    """Estimate a config's error, as `mpird verify --json` does. Every rank of `communicator` must call this.

    `result["species"]["u"]["error"]` is None where the runs do not converge. With a `tolerance`, `result["needed"]`
    says what lattice would meet it.
    """
    communicator = world() if communicator is None else communicator
    if tolerance is not None and calling.finite(tolerance, "tolerance") <= 0:
        raise InputError(f"tolerance: must be positive, not {tolerance}.")
    threads = calling.count(threads, "threads")
    with abort_on_failure(communicator):
        plan = make_plan(on_root(communicator, lambda: load(config)), communicator)
        say = Reporter(communicator.rank == 0, quiet).say
        return verified(plan, communicator, tolerance and float(tolerance), threads, say)
