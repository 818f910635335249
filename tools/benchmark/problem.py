"""The problem that every contender solves: the Brusselator by (2.43)."""

from dataclasses import dataclass

import numpy as np

from mpird.space.stencils import derive_stencil, shell_offsets

A, B, SPACING, SLOWER = 1.0, 2.3, 0.2, 0.2
CHECK_STEPS = 16


@dataclass(frozen=True)
class Case:
    shape: tuple[int, ...]
    """x, y, z."""
    N: int = 1
    cores: int = 1
    stencil: str = "shells"
    method: str = "euler"
    kinetics: str = "explicit"
    precision: str = "double"
    slower: float = SLOWER
    threads: bool = False
    """mpird uses its cores as threads, not ranks."""
    apart: bool = False
    """Each rank runs the whole lattice alone, which shows what the machine allows."""
    itself: str = ""
    """The route by which a lone rank of a periodic lattice exchanges its halo with itself, if it does."""
    decays: bool = False
    """Both fields decay through the subnormal range."""

    @property
    def step(self) -> float:
        return derive_stencil(1, self.N).gamma * SPACING**2

    @property
    def shells(self) -> list[tuple[float, list[tuple[int, ...]]]]:
        """Each weight with its offsets, the centre too."""
        stencil = derive_stencil(len(self.shape), self.N)
        offsets = shell_offsets(len(self.shape), self.N + 2)
        centre = (stencil.centre, [(0,) * len(self.shape)])
        return [centre, *((shell.probability, offsets[shell.squared_distance]) for shell in stencil.shells)]

    def initial(self) -> np.ndarray:
        indices = np.ogrid[tuple(slice(count) for count in self.shape[::-1])][::-1]
        wave = np.sin(sum(rate * index for rate, index in zip((0.9, 0.5, 0.7), indices, strict=False)))
        return np.array([A + 0.2 * wave, B - 0.3 * wave])

    def config(self) -> dict:
        wave = f"sin({' + '.join(('0.9*ix', '0.5*iy', '0.7*iz')[: len(self.shape)])})"
        # With no feed, u falls from just above the subnormal range into it.
        scale, a = ("1e-306*", 0.0) if self.decays else ("", A)
        return {
            "parameters": {"A": a, "B": B},
            "species": {
                "u": {"diffusion": 1, "reaction": "A - (B + 1)*u + u^2*v", "initial": f"{scale}({A} + 0.2*{wave})"},
                "v": {"diffusion": self.slower, "reaction": "B*u - u^2*v", "initial": f"{scale}({B} - 0.3*{wave})"},
            },
            "lattice": {
                "shape": self.shape,
                "spacing": SPACING,
                "boundary": "periodic" if self.itself else "zero-flux",
            },
            "time": {"end": 1e9},
            "scheme": {
                "N": self.N,
                "stencil": self.stencil,
                "method": self.method,
                "precision": self.precision,
                "kinetics": self.kinetics,
            },
        }

    def sample(self, fields) -> list[float]:
        """A line of cells that no wall has reached after `CHECK_STEPS`, and that rank 0 holds."""
        margin = min(CHECK_STEPS * self.N + 1, min(self.shape) - 1)
        return [
            float(v) for field in fields for v in field[(*[margin] * (len(self.shape) - 1), slice(margin, margin + 40))]
        ]


def updated(case: Case, u, v, diffused_u, diffused_v, number=float) -> tuple:
    """One step, in any framework's symbols."""
    conversion, step = u * u * v, number(case.step)
    return (
        diffused_u + step * (number(A) - number(B + 1) * u + conversion),
        v + number(case.slower) * (diffused_v - v) + step * (number(B) * u - conversion),
    )
