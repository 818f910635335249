"""Small configs with a species s on a surface, whose solutions are known."""

import numpy as np

CENTRE = np.array([0.0313, -0.0171, 0.0227])
SHIFTED = [f"({axis} - {float(own)!r})" for axis, own in zip("xyz", CENTRE, strict=True)]
DIFFUSION = 0.5


def ball(dimension, radius=1):
    return f"{' + '.join(f'{one}^2' for one in SHIFTED[:dimension])} < {radius**2}"


def on_ball(dimension, cells, end=0.1, **species):
    """s = 2 + X Y exp(−2 d D t) on the unit circle or sphere, off the lattice's centre."""
    own = {"surface": ball(dimension), "diffusion": DIFFUSION, "initial": f"2 + {SHIFTED[0]}*{SHIFTED[1]}"}
    return {
        "species": {"s": own | species},
        "lattice": {"shape": [cells] * dimension, "size": [2.6] * dimension, "origin": [-1.3] * dimension},
        "time": {"end": end},
    }


def exact_on_ball(points, time, diffusion=DIFFUSION):
    """At the nearest points of the surface. `points` have x, y and z along their last axis."""
    shifted = points - CENTRE[: points.shape[-1]]
    product = shifted[..., 0] * shifted[..., 1] / (shifted**2).sum(axis=-1)
    return 2 + product * np.exp(-2 * points.shape[-1] * diffusion * time)


def on_side(dimension, cells, end=0.02, **species):
    """s = 2 + cos(2π y + 1) exp(−4π² D t) on x_high, with y periodic, in cells that are not square."""
    own = {"surface": "x_high", "diffusion": DIFFUSION, "initial": "1 + x/3 + cos(2*pi*y + 1)"}
    shape, size = [cells, cells, cells // 2][:dimension], [3, 1, 0.7][:dimension]
    return {
        "species": {"s": own | species},
        "lattice": {"shape": shape, "size": size, "boundary": {"y": "periodic"}},
        "time": {"end": end},
    }


def exact_on_side(points, time):
    return 2 + np.cos(2 * np.pi * points[..., 1] + 1) * np.exp(-4 * np.pi**2 * DIFFUSION * time)


def bound(config):
    """With a species u within the surface, which binds to it."""
    surface = config["species"]["s"]["surface"]
    volume = {"diffusion": 1, "initial": 1} | ({} if surface == "x_high" else {"domain": surface})
    membranes = [{"from": "u", "to": "s", "flux": "u*(3 - s) - s"}]
    return config | {"species": {"u": volume, **config["species"]}, "membranes": membranes}


def centres(coordinates):
    """With x, y and z along the last axis."""
    return np.stack(np.meshgrid(*coordinates.values(), indexing="ij")[::-1], axis=-1)


def near_ball(dimension, count, depth):
    """Points in all directions, up to `depth` to either side of the surface."""
    generator = np.random.default_rng(1)
    directions = generator.normal(size=(count, dimension))
    radii = 1 + generator.uniform(-depth, depth, (count, 1))
    return CENTRE[:dimension] + radii * directions / np.linalg.norm(directions, axis=1, keepdims=True)


def probes_at(points):
    return {f"p{number}": point for number, point in enumerate(points.tolist())}
