"""The equations in plain, slow NumPy, sharing no code with the solver."""

import functools
import itertools
import math

import numpy as np
import scipy.fft


def neighbour(u, offset, periodic):
    """u at an offset from each cell, mirrored at zero-flux walls."""
    for axis, (cells, wraps) in enumerate(zip(offset, periodic, strict=True)):
        count = u.shape[axis]
        index = (np.arange(count) + cells) % (count if wraps else 2 * count)
        u = u.take(np.minimum(index, 2 * count - 1 - index), axis)
    return u


def shell_change(u, gamma, alphas, periodic):
    """The sum in (2.6), (2.34) and (2.47)."""
    reach = len(alphas) if u.ndim == 1 else 8
    points = list(itertools.product(range(-reach, reach + 1), repeat=u.ndim))
    squares = sorted({sum(c * c for c in point) for point in points})[1:]
    change = np.zeros_like(u)
    for alpha, square in zip(alphas, squares, strict=False):
        shell = [point for point in points if sum(c * c for c in point) == square]
        differences = sum(neighbour(u, point, periodic) - u for point in shell)
        change += 2 * u.ndim * gamma * alpha / (square * len(shell)) * differences
    return change


def product_step(u, gamma, radius, periodic):
    """(2.11a) solved as the Vandermonde system that it is, along each axis in turn."""
    n = np.arange(1.0, radius + 1)
    right = [gamma ** (i - 1) * math.factorial(2 * i) / 2 / math.factorial(i) for i in range(1, radius + 1)]
    alphas = np.linalg.solve(np.vander(n * n, increasing=True).T, right)
    for axis in range(u.ndim):
        along = np.eye(u.ndim, dtype=int)[axis]
        u = u + gamma * sum(
            alpha / i**2 * (neighbour(u, i * along, periodic) + neighbour(u, -i * along, periodic) - 2 * u)
            for i, alpha in enumerate(alphas, 1)
        )
    return u


def brusselator_rates(state, time=0.0):
    u, v = state
    return np.array([1 - 3.3 * u + u * u * v, 2.3 * u - u * u * v])


def spectral_solver(initial, side, diffusions, rates, end, steps, walls=False):
    """A function that solves on a cube, by Fourier series and Krogstad's fourth-order exponential method.

    The cube is periodic, or has zero-flux `walls`.
    """
    axes = range(1, initial.ndim)
    waves = [2 * np.pi * scipy.fft.fftfreq(n, side / n) for n in initial.shape[1:]]
    waves[-1] = waves[-1][: len(waves[-1]) // 2 + 1]
    forward = functools.partial(scipy.fft.dctn if walls else scipy.fft.rfftn, axes=axes)
    back = functools.partial(scipy.fft.idctn if walls else scipy.fft.irfftn, s=initial.shape[1:], axes=axes)
    if walls:
        waves = [np.pi * np.arange(n) / side for n in initial.shape[1:]]
    h = end / steps
    z = -h * np.multiply.outer(diffusions, sum(k * k for k in np.meshgrid(*waves, indexing="ij")))

    def phis(z):
        # Means over a circle around z, where the formulas do not cancel.
        circle = z[..., None] + np.exp(1j * np.pi * (np.arange(16) + 0.5) / 16)
        first = (np.exp(circle) - 1) / circle
        second = (first - 1) / circle
        return [h * phi.mean(axis=-1).real for phi in (first, second, (second - 0.5) / circle)]

    def slope(w, time):
        return forward(rates(back(w), time))

    (p1, p2, p3), (q1, q2, _), whole, half = phis(z), phis(z / 2), np.exp(z), np.exp(z / 2)
    first, twice, outer, inner, last = q1 / 2, 2 * p2, p1 - 3 * p2 + 4 * p3, 2 * p2 - 4 * p3, 4 * p3 - p2

    def solve():
        w = forward(initial)
        for t in h * np.arange(steps):
            a = slope(w, t)
            middle, decayed = half * w + first * a, whole * w
            b = slope(middle, t + h / 2)
            c = slope(middle + q2 * (b - a), t + h / 2)
            d = slope(decayed + p1 * a + twice * (c - a), t + h)
            w = decayed + outer * a + inner * (b + c) + last * d
        return back(w)

    return solve


def fourier_values(field, side, positions):
    """A periodic field with cell-centred samples, evaluated on the grid of `positions` along each axis."""
    for axis in range(1, field.ndim):
        count = field.shape[axis]
        waves = 2 * np.pi * scipy.fft.fftfreq(count, side / count)
        matrix = np.exp(1j * np.outer(positions - side / count / 2, waves)) / count
        field = np.moveaxis(np.tensordot(matrix, scipy.fft.fft(field, axis=axis), (1, axis)), 0, axis).real
    return field
