"""How long the ranks work between two looks at the clock and the signals."""

# Ranks synchronise about this often, and so answer a signal this soon.
_SECONDS = 0.4
# Time tiles run this deep, so batches are whole multiples where that keeps the answer prompt.
_ROUND = 32


class BatchSize:
    def __init__(self) -> None:
        self.steps = 2
        self.seconds_per_step = 0.0

    def learn(self, steps: int, seconds: float) -> None:
        """`seconds` must be the same on every rank."""
        if steps <= 0 or (steps < self.steps and self.seconds_per_step and seconds < _SECONDS / 8):
            return
        self.seconds_per_step = max(seconds, 1e-6) / steps
        fitting = min(_SECONDS / self.seconds_per_step, 16 * self.steps)
        self.steps = int(fitting) // _ROUND * _ROUND
        if not self.steps:
            self.steps = 1 << max(0, int(min(4 * fitting, _ROUND)).bit_length() - 1)
