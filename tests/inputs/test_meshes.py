"""STL surfaces: what they enclose, and what they cost."""

import numpy as np
import pytest
import trimesh

from mpird.cli.main import main
from mpird.inputs import dots, groups, shadows
from mpird.inputs.meshes import Mesh, Patch
from tests.support import one_species, peak_bytes, write_config

TURN = trimesh.transformations.rotation_matrix(0.7, [1, 2, 3])
EVERYWHERE = [[(-1.2, 1.2)]] * 3


def mesh_of(solid, folder):
    solid.export(folder / "a.stl")
    return Mesh(folder / "a.stl", "key")


def slivers(count):
    return trimesh.creation.cylinder(0.8, 1.4, sections=count // 4).apply_transform(TURN)


@pytest.mark.parametrize(
    "solid",
    [slivers(400), trimesh.creation.icosphere(2), trimesh.creation.box([1, 1e4, 1e4]).apply_transform(TURN)],
    ids=["slivers", "ball", "huge"],
)
def test_a_patch_answers_as_the_planes_of_a_convex_solid_do(tmp_path, monkeypatch, solid):
    monkeypatch.setattr(groups, "_MEMBERS_AT_ONCE", 500)
    mesh, generator = mesh_of(solid, tmp_path), np.random.default_rng(0)
    stretches = [[(-1.2, -0.3), (0.4, 1.2)], [(-0.9, 0.5)], [(0.1, 1.2)]]
    points = np.hstack([generator.uniform(-1.2, 1.2, (3, 8000)), generator.integers(-6, 7, (3, 8000)) / 5.1])
    within = [
        np.any([(low < at) & (at < high) for low, high in own], 0) for at, own in zip(points, stretches, strict=True)
    ]
    points, patch = points[:, np.all(within, axis=0)], Patch(mesh, stretches)
    a, b, c = mesh.triangles.transpose(1, 0, 2)
    normals = np.cross(c - a, b - a)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    heights = (normals @ points - (normals * a).sum(axis=1)[:, None]).max(axis=0)
    assert 0.1 < np.mean(heights < 0) < 0.9
    for axis in range(3):
        patch.encloses(points[:, ::3], axis)
        np.testing.assert_array_equal(patch.encloses(points, axis), heights < 0)
    # Inside a convex solid, the height is the distance from its surface.
    is_near = Patch(mesh, [[(-1.5, 1.5)]] * 3).is_near(points, 0.1)
    assert is_near[(heights < 0) & (heights > -0.1)].all() and not is_near[np.abs(heights) > 0.25].any()


def test_dots_leave_no_gap_on_triangles_of_any_form():
    generator = np.random.default_rng(1)
    triangles = generator.normal(size=(90, 3, 3)) * generator.choice([0, 0.01, 1, 8], (90, 3, 1))
    for triangle in triangles + generator.normal(size=(90, 1, 3)):
        points = generator.dirichlet([0.3] * 3, 200) @ triangle
        points = points[(np.abs(points) < 3).all(axis=1)]
        found = dots.dots_on(triangle[None], np.full(3, -3.0), np.full(3, 3.0), 0.5)
        assert (np.linalg.norm(points[:, None] - found, axis=2).min(axis=1, initial=9) <= 0.5 * dots.REACH).all()


def test_slivers_cost_about_what_compact_triangles_do(tmp_path, monkeypatch):
    points = np.reshape(np.meshgrid(*[np.linspace(-1.2, 1.2, 32)] * 3), (3, -1))
    tried = []

    def counted(*ranges):
        for batch in groups.members(*ranges):
            tried.append(len(batch[0]))
            yield batch

    def cost(solid):
        patch = Patch(mesh_of(solid, tmp_path), EVERYWHERE)
        tried.clear()
        peak = peak_bytes(lambda: (patch.is_near(points, 0.065), [patch.encloses(points, axis) for axis in range(3)]))
        return sum(tried), peak

    for module in (dots, shadows):
        monkeypatch.setattr(module, "members", counted)
    (_, compact_peak), (pairs, peak) = cost(trimesh.creation.icosphere(4)), cost(slivers(5120))
    # A sliver is about 16 cells long, and is met once in each, by its dots and by the rays along each axis.
    assert 5120 < pairs < 5120 * 16 * 4 and peak < 2 * compact_peak


@pytest.mark.parametrize(
    ("radius", "centre", "status", "words"),
    [
        (1e3, 0, 0, "times as wide as the lattice"),
        (1e6, 0.9e6, 2, "is false in every cell"),
        (1e3, 3e3, 2, "holds no cell's centre"),
        (1e-3, 0.25, 2, "smaller than a cell"),
    ],
)
def test_check_and_a_run_say_the_same_of_a_surface_in_the_wrong_unit(tmp_path, capsys, radius, centre, status, words):
    trimesh.creation.icosphere(1, radius).apply_translation([centre] * 3).export(tmp_path / "a.stl")
    lattice = {"origin": [-2] * 3, "domain": {"file": "a.stl"}}
    path = str(write_config(tmp_path, one_species([8] * 3, 4, 0.1, lattice=lattice)))
    for command in ("check", "run"):
        assert main([command, path]) == status
        said = " ".join(" ".join(capsys.readouterr()).split())
        assert words in said and "lattice.domain: " in said and "An STL file has no unit" in said
