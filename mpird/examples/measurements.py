"""Made-up measurements for the examples: a picture, and exact solutions plus noise, with no use of the solver."""

from pathlib import Path

import numpy as np


def _frap_stack(path: Path) -> None:
    from PIL import Image

    x = (np.arange(64) + 0.5) / 2 - 16
    noise, pages = np.random.default_rng(1), []
    for time in (0, 0.25, 0.5, 1, 1.5, 2, 3):
        squared_width = 9 + 4 * 2.0 * time
        u = 1 - 0.8 * 9 / squared_width * np.exp(-(x**2 + x[:, None] ** 2) / squared_width)
        pages.append(Image.fromarray(np.rint(65535 * noise.normal(0.7 * u + 0.1, 0.02)).astype(np.uint16)))
    pages[0].save(path, save_all=True, append_images=pages[1:])


def _recovery_curve(path: Path) -> None:
    """The mean of `_frap_stack`'s solution over a disc of radius 3."""
    times = np.arange(0, 8.01, 0.05)
    means = np.random.default_rng(3).normal(1 - 0.8 * (1 - np.exp(-9 / (9 + 4 * 2.0 * times))), 0.002)
    np.savetxt(path, np.column_stack([times, means]), "%.5g", ",", header="Time (s),Mean", comments="")


def _binding_table(path: Path) -> None:
    from scipy.linalg import expm

    x, waves = np.arange(0.5, 12), np.pi * np.arange(60) / 20
    # The cosine series of exp(-(x/3)²) on [0, 20]. Each mode follows a linear system of its own.
    amplitudes = np.sqrt(np.pi) * 3 / 20 * np.exp(-((3 * waves / 2) ** 2)) / np.where(waves, 1, 2)
    noise, rows = np.random.default_rng(2), []
    for time in (0.5, 1, 2, 4, 8):
        modes = np.array([expm(time * np.array([[-1.5 * k * k - 0.8, 0.3], [0.8, -0.3]]))[:, 0] for k in waves])
        values = noise.normal(np.cos(np.outer(x, waves)) @ (amplitudes[:, None] * modes), 0.005)
        rows.append(np.column_stack([np.full_like(x, time), x, values]))
    np.savetxt(path, np.vstack(rows), "%.5g", ",", header="t,x,free,bound", comments="")


def _cell_picture(path: Path) -> None:
    from PIL import Image

    x, y = np.meshgrid((np.arange(400) + 0.5) / 10 - 20, 15 - (np.arange(300) + 0.5) / 10)
    turn = np.arctan2(y / 11, x / 15)
    cell = np.hypot(x / 15, y / 11) < 1 + 0.16 * np.cos(3 * turn) + 0.1 * np.sin(5 * turn)
    nucleus = np.hypot((x + 3) / 5.5, (y - 1) / 4) < 1
    Image.fromarray((1 * cell + nucleus).astype(np.uint8)).save(path)


# By example: the file that it reads, and what writes that.
MEASUREMENTS = {
    "frap-nucleus": ("frap-nucleus.tif", _cell_picture),
    "fit-recovery": ("fit-recovery.csv", _recovery_curve),
    "fit-frap": ("fit-frap.tif", _frap_stack),
    "fit-binding": ("fit-binding.csv", _binding_table),
}
