"""Sharing a fit among ranks.

A team runs one simulation, with the lattice cut among its ranks. A crew of teams works on one start,
each team taking columns of the Jacobian. The crew's first rank decides what is computed.
"""

from collections.abc import Callable, Sequence
from typing import Any

from mpird.kernels.library import Library
from mpird.methods.plan import Plan, make_method
from mpird.parallel.grid import usable_ranks
from mpird.parallel.nodes import patient_barrier, place_on_node
from mpird.parallel.world import Alone, Communicator
from mpird.stepping.loader import Loader
from mpird.stepping.work import grid_for

# With fewer cells on a rank, messages cost more than they save.
CELLS_PER_RANK = 1 << 16
# Even an easy fit runs its model about this often.
_USUAL_TRIALS = 30


def _team_size(plans: Sequence[Plan], ranks: int) -> int:
    def suits(plan: Plan, size: int) -> bool:
        return (
            plan.lattice.whole.cells >= size * CELLS_PER_RANK and usable_ranks(plan.lattice, plan.N + 1, size) == size
        )

    return max(
        size for size in range(1, ranks + 1) if size == 1 or (ranks % size == 0 and all(suits(p, size) for p in plans))
    )


def compile_for_teams(plans: Sequence[Plan], communicator: Communicator) -> None:
    """Compile in turn now, or every team would do so at its first trial."""
    node_rank, size = place_on_node(communicator)[0], _team_size(plans, communicator.size)
    for method in map(make_method, plans):
        library = Library(method, grid_for(method, size, communicator))
        loader = Loader(library, communicator, node_rank)
        for number, leg in enumerate(method.usual_legs()):
            loader.prepare(library.kernel(leg.stages), _USUAL_TRIALS * (1 if number else method.expected_levels()))


class Crew:
    def __init__(self, communicator: Communicator, plans: Sequence[Plan], starts: int) -> None:
        size = _team_size(plans, communicator.size)
        teams, team = communicator.size // size, communicator.rank // size
        self.count = min(starts, teams)
        self.number = team % self.count
        is_shared = communicator.size > 1
        self.team = communicator.Split(team) if size > 1 else Alone()
        self._crew = communicator.Split(self.number) if is_shared else Alone()
        self._teams, self._place = self._crew.size // size, self._crew.rank // size

    @property
    def leads(self) -> bool:
        return self._crew.rank == 0

    def _share(self, tasks: list[Any] | None, work: Callable[[Any], Any]) -> list[Any] | None:
        patient_barrier(self._crew)
        tasks = self._crew.bcast(tasks)
        if tasks is None:
            return None
        own = {number: work(tasks[number]) for number in range(self._place, len(tasks), self._teams)}
        patient_barrier(self._crew)
        parts = self._crew.gather(own if self.team.rank == 0 else {})
        results = {number: result for part in parts or () for number, result in part.items()}
        return [results[number] for number in sorted(results)]

    def lead(self, plan: Callable[[Callable[[list[Any]], list[Any]]], Any], work: Callable[[Any], Any]) -> Any:
        """On the first rank, call `plan` with a function that has the crew do `work` on tasks. Collective."""
        if not self.leads:
            while self._share(None, work) is not None:
                pass
            return None
        try:
            return plan(lambda tasks: self._share(tasks, work) or [])
        finally:
            self._share(None, work)

    def close(self) -> None:
        for communicator in (self.team, self._crew):
            if not isinstance(communicator, Alone):
                communicator.Free()
