"""What a job is told besides its config."""

import time
from dataclasses import dataclass, field

from mpird.parallel.signals import StopSignals


@dataclass(frozen=True)
class Settings:
    signals: StopSignals
    overwrite: bool
    wall_time: float | str | None
    threads: int
    quiet: bool
    started: float = field(default_factory=time.monotonic)
    shows_warnings: bool = True
    """Without it, they go only into run.log and the summary."""
