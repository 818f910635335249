"""Dividing ranks into teams, each of which runs one case at a time, and compiling once for all of them."""

import contextlib
import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence

from mpird.config.schema import Config
from mpird.errors import InputError
from mpird.kernels.library import Library
from mpird.methods.method import Method
from mpird.methods.plan import make_method, make_plan
from mpird.parallel.grid import choose_grid, usable_ranks
from mpird.parallel.nodes import memory_present, place_on_node
from mpird.parallel.world import Alone, Communicator
from mpird.running.outputs import plan_outputs
from mpird.stepping.footprint import bytes_per_rank
from mpird.stepping.loader import Loader
from mpird.stepping.work import grid_for
from mpird.studies.sweeping.cases import Case

# With fewer cells on a rank, messages cost more than a spare rank saves.
_CELLS_PER_RANK = 1 << 14
# The teams on a node may take this share of its memory. Python and the file cache need the rest.
_MEMORY_SHARE = 0.6

# The method of a typical case, and how many cases are like it.
Family = tuple[Method, int]


def _method(case: Case, communicator: Communicator) -> Method:
    if isinstance(case.config, InputError):
        raise case.config
    plan = make_plan(for_team(case.config, 1), communicator)
    plan_outputs(plan)
    return make_method(plan)


def find_families(cases: Sequence[Case], communicator: Communicator) -> list[Family]:
    """Group the cases that differ only in numbers, which kernels take at run time. Collective.

    A group of which no case is sound is left out.
    """
    groups = defaultdict(list)
    for case in cases:
        pairs = zip(case.point.items(), case.values, strict=True)
        own = (text for (key, text), value in pairs if not value.is_number or key.startswith(("scheme.", "lattice.sh")))
        groups[tuple(own)].append(case)
    families = []
    for group in groups.values():
        # A range often starts at a zero, which may switch a term off.
        for case in reversed(group):
            with contextlib.suppress(InputError):
                families.append((_method(case, communicator), len(group)))
                break
    return families


def refuse_if_none_is_sound(cases: Sequence[Case], communicator: Communicator) -> None:
    """The fault then lies with the config or the grid, and not with some cases. Collective."""
    faults = []
    for case in cases:
        try:
            _method(case, communicator)
            return
        except InputError as error:
            faults.append(error)
    raise faults[0]


def can_share(config: Config, size: int) -> bool:
    """Whether a team of this size gains from cutting a case's lattice."""
    return size > 1 and (
        math.prod(config.lattice.shape) >= size * _CELLS_PER_RANK
        or math.prod(config.lattice.process_grid or ()) == size
    )


def for_team(config: Config, size: int) -> Config:
    """Without a process grid that is for another number of ranks. The results do not depend on it."""
    if math.prod(config.lattice.process_grid or [size]) == size:
        return config
    return config.model_copy(update={"lattice": config.lattice.model_copy(update={"process_grid": None})})


def team_size(families: Sequence[Family], cases: Sequence[Case], communicator: Communicator) -> int:
    """Ranks that work alone never wait for each other. So a team is as small as memory allows, unless ranks would
    then be left with no case. Collective."""
    ranks = communicator.size
    if ranks == 1 or not families:
        return 1
    room = communicator.allreduce(_MEMORY_SHARE * memory_present() / place_on_node(communicator)[1], op=min)
    largest = max((method for method, _ in families), key=lambda method: method.plan.lattice.whole.cells)
    lattice, halo = largest.plan.lattice, largest.space.halo
    config = next(case.config for case in cases if isinstance(case.config, Config))
    divisors = [size for size in range(1, ranks + 1) if ranks % size == 0]
    if config.lattice.process_grid and (asked := math.prod(config.lattice.process_grid)) in divisors:
        return asked
    sizes = [size for size in divisors if size == 1 or can_share(largest.plan.config, size)]
    sizes = [size for size in sizes if usable_ranks(lattice, halo, size) == size]
    busy = (size for size in sizes if ranks // size <= len(cases))
    return next((size for size in busy if bytes_per_rank(largest, choose_grid(lattice, halo, size)) <= room), sizes[-1])


@contextlib.contextmanager
def joined_team(communicator: Communicator, size: int) -> Iterator[Communicator]:
    """Collective."""
    if size == 1:
        yield Alone()
        return
    team = communicator.Split(communicator.rank // size)
    yield team
    team.Free()


def compile_once(families: Sequence[Family], size: int, threads: int, communicator: Communicator) -> None:
    """One rank compiles for all teams. A kernel is tuned if a team's share of all its cases repays that, though no
    single case may. Collective."""
    node_rank, teams = place_on_node(communicator)[0], communicator.size // size
    levels: Counter[str] = Counter()
    for method, count in families:
        with contextlib.suppress(InputError):
            ranks = size if can_share(method.plan.config, size) else 1
            library = Library(method, grid_for(method, ranks, communicator), threads)
            loader = Loader(library, communicator, node_rank)
            for number, leg in enumerate(method.usual_legs()):
                # Families that differ in their initial state, say, have one kernel, and their work adds up.
                kernel = library.kernel(leg.stages)
                levels[kernel.identity] += math.ceil(count * (1 if number else method.expected_levels()) / teams)
                loader.prepare(kernel, levels[kernel.identity])
