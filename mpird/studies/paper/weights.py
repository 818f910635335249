"""Tables 1 to 4, and the stencils of Figures 3 and 6."""

import numpy as np

from mpird.stencils.shells import derive_stencil, shell_offsets
from mpird.studies.paper.report import Claim, Section, equal
from mpird.studies.plotting.figures import new_figure

# As printed, misprints too. By (dimension, N): γ*, and α.
_PRINTED: dict[tuple[int, int], tuple[float, list[float]]] = {
    (1, 1): (1 / 2, [1]),
    (1, 3): (0.666869, [0.670287, 0.308768, 0.020945]),
    (1, 5): (0.866792, [0.454996, 0.443529, 0.095103, 0.006218, 0.000154]),
    (2, 1): (3 / 10, [2 / 3, 1 / 3]),
    (2, 3): (0.455079, [0.307488, 0.330497, 0.162856, 0.153393, 0.023198, 0.006326, 0.016243]),
    (3, 1): (1 / 4, [1 / 3, 2 / 3]),
    (3, 3): (
        0.407538,
        [0.098725, 0.401411, 0.107430, 0.115899, 0.078248, 0.125812, 0.031315, 0.021208, 0.004633, 0.015319],
    ),
}
_GAMMAS = {1: 1 / 6, 3: 0.348977, 5: 0.531397, 7: 0.713841, 9: 0.896295, 11: 1.07875}
_JUMPS = {
    1: [2 / 3, 1 / 6],
    3: [0.4767, 0.2339, 0.0269, 0.0008],
    5: [0.386938, 0.241783, 0.058923, 0.005615, 0.000206, 0.000003],
}


def _weights(dimension: int) -> list[Claim]:
    claims = []
    for n in (n for d, n in _PRINTED if d == dimension):
        (limit, alphas), stencil = _PRINTED[dimension, n], derive_stencil(dimension, n)
        # Table 4's free weight is the middle of a range that the paper has slightly off, and the rest follow it.
        within = 4e-4 if (dimension, n) == (3, 3) else 1e-6
        claims.append(equal(f"N = {n}: γ*", limit, stencil.gamma_limit, within))
        pairs = enumerate(zip(alphas, stencil.shells, strict=True), 1)
        claims += [equal(f"N = {n}: α{number}", alpha, shell.alpha, within) for number, (alpha, shell) in pairs]
    return claims


def _jumps() -> list[Claim]:
    claims = []
    for n, printed in _JUMPS.items():
        stencil = derive_stencil(1, n)
        pairs = enumerate(zip(printed, [stencil.centre, *(shell.probability for shell in stencil.shells)], strict=True))
        claims += [equal(f"N = {n}: a jump of {cells}", *pair, 1e-4 if n == 3 else 1e-6) for cells, pair in pairs]
    return claims


def _stencils(dimension: int, widths: tuple[int, ...]) -> object:
    figure = new_figure(4.6 * len(widths), 4.2)
    for number, n in enumerate(widths, 1):
        shells, offsets = derive_stencil(dimension, n).shells, shell_offsets(dimension, n + 2)
        points = np.array([(*point, np.log10(s.probability)) for s in shells for point in offsets[s.squared_distance]])
        axes = figure.add_subplot(1, len(widths), number, projection="3d" if dimension == 3 else None)
        dots = axes.scatter(*points.T[:-1], c=points[:, -1], s=60)
        axes.set(title=f"N = {n}: {len(shells)} shells", aspect="equal")
        figure.colorbar(dots, ax=axes, label="log₁₀ of the weight", shrink=0.7, pad=0.1)
    return figure


def table_sections() -> list[Section]:
    gammas = [
        equal(f"γ{n}", gamma, derive_stencil(1, n).gamma, 5e-6 if n == 11 else 1e-6) for n, gamma in _GAMMAS.items()
    ]
    fifteenth = equal(
        "N = 5: the middle of α15's range", (3.7404e-6 + 4.747e-6) / 2, derive_stencil(2, 5).shells[-1].alpha, 1e-8
    )
    return [
        Section("Table 1", "The 1D weights of Theorem A. The printed γ* at N = 3 is a misprint.", gammas + _weights(1)),
        Section("Table 2", "Transition probabilities in 1D.", _jumps()),
        Section(
            "Table 3",
            "The 2D weights of Theorem B. The upper end of α15's range at N = 5 is ten times the printed one.",
            [*_weights(2), fifteenth],
        ),
        Section(
            "Table 4",
            "The 3D weights of Theorem C. At N = 3, α10 is free and takes the middle of its range.",
            _weights(3),
        ),
    ]


def stencil_sections() -> list[Section]:
    return [
        Section("Figure 3", "The 2D stencils fill a disc.", figure=_stencils(2, (1, 3, 5))),
        Section("Figure 6", "The 3D stencils fill a ball.", figure=_stencils(3, (1, 3))),
    ]
