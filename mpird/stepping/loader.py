"""Getting kernels ready on all ranks: interpreted at first, and tuned as soon as that pays."""

import time

from mpird.kernels.kernel import Kernel
from mpird.kernels.library import Library
from mpird.kernels.native.cache import share_digest
from mpird.parallel.agreement import any_of
from mpird.parallel.nodes import in_turn
from mpird.parallel.world import Communicator


class Loader:
    """Both kinds of kernel give the same bits. The ranks agree on the kind only so that one can compile for all."""

    def __init__(self, library: Library, communicator: Communicator, node_rank: int) -> None:
        self._library, self._communicator, self._node_rank = library, communicator, node_rank
        self.is_tuned: dict[Kernel, bool] = {}
        """Of each kernel that is ready."""
        self.seconds = 0.0
        """The time that compiling and loading have taken."""

    def prepare(self, kernel: Kernel, levels: float) -> bool:
        """Have a kernel ready that is about to take so many levels, and say whether it is tuned. Collective."""
        if self.is_tuned.get(kernel):
            return True
        library, communicator, is_new = self._library, self._communicator, kernel not in self.is_tuned
        # Only one rank asks the file system.
        is_at_hand = is_new and communicator.rank == 0 and library.has_tuned(kernel)
        is_tuned = self.is_tuned[kernel] = any_of(communicator, is_at_hand or library.repays_tuning(kernel, levels))
        if is_new or is_tuned:
            began = time.perf_counter()
            if any_of(communicator, not library.is_loaded(kernel, is_tuned)):
                share_digest(communicator)
                in_turn(communicator, self._node_rank, lambda: library.load(kernel, is_tuned))
            else:
                # An interpreted kernel may still lack its programs, which each rank writes for itself.
                library.load(kernel, is_tuned)
            self.seconds += time.perf_counter() - began
        return is_tuned
