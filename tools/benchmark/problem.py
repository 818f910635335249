"""The problem that every contender solves: the Brusselator by (2.43), unless its setting says otherwise."""

from dataclasses import dataclass

import numpy as np

from mpird.stencils.shells import derive_stencil, shell_offsets

A, B, SPACING, SLOWER = 1.0, 2.3, 0.2, 0.2
CHECK_STEPS = 16
# A disc or a ball: its centre on the diagonal and its radius, as shares of the box.
SHAPES = {"filling": (0.5, 0.5), "a third as wide": (0.5, 1 / 6), "in a corner": (0.2, 0.2)}
CHI, ACROSS = 0.5, 0.2
# The species in place of the Brusselator's, given a phase that varies with position, and the dimension.
MEDIA = {
    "varying D": lambda phase, _: {"u": {"diffusion": f"0.6 + 0.4*sin({phase})", "reaction": "u*(1 - u)"}},
    "tensor": lambda phase, dimension: {
        "u": {
            "diffusion": {
                "along": 1,
                "across": ACROSS,
                "direction": [f"cos({phase})", f"sin({phase})", 0.5][:dimension],
            },
            "reaction": "u*(1 - u)",
        }
    },
    "Keller-Segel": lambda *_: {
        "u": {"cross_diffusion": {"v": f"-{CHI}*u"}, "reaction": 0},
        "v": {"diffusion": 1, "reaction": "u - v"},
    },
}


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
    cut: str = "xyz"
    """The axes across which it then has neighbours."""
    noisy: str = ""
    """The species that have noise."""
    decays: bool = False
    """Both fields decay through the subnormal range."""

    setting: str = ""
    """One of `SHAPES` or `MEDIA`, or "constant D" for the plain twin of "varying D"."""
    file: str = ""
    """A config with this shape, in place of all the rest."""

    @property
    def step(self) -> float:
        return derive_stencil(1, self.N).gamma * SPACING**2 * (0.5 if self.setting in ("tensor", "Keller-Segel") else 1)

    @property
    def species(self) -> str:
        return "u" if self.setting in ("varying D", "tensor") else "uv"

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
        return np.array([A + 0.2 * wave, B - 0.3 * wave])[: len(self.species)]

    def config(self) -> dict | str:
        if self.file:
            return self.file
        config, axes = self._in_a_box(), "xyz"[: len(self.shape)]
        for name in self.noisy:
            config["species"][name]["noise"] = 1e-3
        if self.setting == "constant D":
            config["species"] = {"u": config["species"]["u"] | {"reaction": "u*(1 - u)"}}
        elif self.setting in SHAPES:
            centre, radius = (share * self.shape[0] * SPACING for share in SHAPES[self.setting])
            config["lattice"]["domain"] = " + ".join(f"({axis} - {centre})^2" for axis in axes) + f" < {radius}^2"
        elif self.setting:
            species = MEDIA[self.setting](f"0.3*({' + '.join(axes)})", len(axes))
            config["species"] = {name: config["species"][name] | own for name, own in species.items()}
            config["time"]["step"] = self.step
        return config

    def _in_a_box(self) -> dict:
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
                "boundary": {axis: "periodic" for axis in "xyz"[: len(self.shape)] if self.itself and axis in self.cut},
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
        margin = min(CHECK_STEPS * (4 if self.setting == "Keller-Segel" else self.N) + 1, min(self.shape) - 1)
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
