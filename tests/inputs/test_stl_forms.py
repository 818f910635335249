"""STL files as exporters and editors leave them, and files of several bodies."""

import numpy as np
import pytest
import trimesh
from hypothesis import given, settings
from hypothesis import strategies as st

from mpird import InputError
from mpird.inputs.meshes import Mesh, Patch
from tests.support import one_species, simulate

POINTS = np.random.default_rng(0).uniform(-2.5, 2.5, (600, 3))
TURN = trimesh.transformations.rotation_matrix(0.7, [1, 2, 3])[:3, :3]
UNIT_CUBE = np.array(trimesh.creation.box([1, 1, 1]).triangles) + 0.5


def box(low, high):
    return np.add(low, UNIT_CUBE * np.subtract(high, low))


def within(low, high):
    return ((low < POINTS) & (high > POINTS)).all(axis=1)


def binary(triangles, header=b"", count=None):
    records = (bytes(12) + triangle.astype("<f4").tobytes() + bytes(2) for triangle in triangles)
    return header.ljust(80) + (len(triangles) if count is None else count).to_bytes(4, "little") + b"".join(records)


def text(triangles, name="part"):
    corners = ("".join("  vertex {:e} {:e} {:e}\n".format(*corner) for corner in one) for one in triangles)
    facets = "".join(f"facet normal 0 0 0\n outer loop\n{own} endloop\nendfacet\n" for own in corners)
    return f"solid {name}\n{facets}endsolid {name}\n"


@pytest.fixture(scope="module")
def opened(tmp_path_factory):
    path = tmp_path_factory.mktemp("stl") / "a.stl"
    return lambda data: (path.write_bytes(data), Mesh(path, "key"))[1]


def assert_holds(mesh, expected, points=POINTS):
    for axis in range(3):
        np.testing.assert_array_equal(Patch(mesh, [[(-9, 9)]] * 3).encloses(points.T[::-1], axis), expected)


CUBE, IN_CUBE = box(-1.5, 1.25), within(-1.5, 1.25)


@settings(max_examples=60, derandomize=True)
@given(
    name=st.sampled_from(["", "Gehäuse", "vertex_model", "vertex 1 2 3", "normal heart", "facet normal", "endsolid"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-be", "utf-32"]),
    end=st.sampled_from(["\n", "\r\n", "\r", "\n\n", " "]),
    space=st.sampled_from([" ", "\t", "   "]),
    mark=st.sampled_from(".,"),
    case=st.sampled_from([str, str.upper, str.title]),
    is_ended=st.booleans(),
)
def test_text_in_any_form_is_the_same_solid(opened, name, encoding, end, space, mark, case, is_ended):
    written = text(CUBE, name) if is_ended else text(CUBE, name).removesuffix(f"endsolid {name}\n")
    written = case(written).replace(".", mark).replace(" ", space).replace("\n", end)
    np.testing.assert_array_equal(opened(written.encode(encoding)).triangles, CUBE[..., ::-1])


CRACKED = CUBE + 1e-6 * np.random.default_rng(0).normal(size=CUBE.shape)
FORMS = {
    "header like text": binary(CUBE, b"solid vertex 1 2 3 endsolid ") + b"\n",
    "no count": binary(CUBE, count=0),
    "padded": binary(CUBE) + bytes(333),
    "Shift JIS": text(CUBE, "　心臓").encode("shift-jis"),
    "repeats": binary([*CUBE, *CUBE[:3]]),
    "a turned repeat": binary([*CUBE, CUBE[0, ::-1]]),
    "all twice": binary([*CUBE, *CUBE]),
    "degenerate": binary([*CUBE, CUBE[0, [0, 0, 1]], [CUBE[0, 0], CUBE[0, :2].mean(axis=0), CUBE[0, 1]] * np.ones(3)]),
    "cracked": binary(CRACKED),
    "some turned": binary([*CUBE[:5, ::-1], *CUBE[5:]]),
    "mirrored halves": binary([*(half := box(-1.5, [-0.125, 1.25, 1.25])), *(half * [-1, 1, 1] - [0.25, 0, 0])]),
}


@pytest.mark.parametrize("form", FORMS)
def test_flaws_that_leave_no_doubt_change_nothing(opened, form):
    assert_holds(opened(FORMS[form]), IN_CUBE)


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (b"", "not an STL file"),
        (b"<html>" * 50, "not an STL file"),
        (binary(CUBE)[:-70], "cut short"),
        (binary(CUBE) + binary(CUBE), "more than its triangles"),
        (binary(CUBE[1:]), "3 edges border a hole"),
        (binary(CUBE * [1, 1, 0]), "flat"),
        (binary(CUBE * np.nan), "triangle 1 has a corner that is not finite"),
        (text(CUBE).replace("e+00", "f", 1).encode(), "line 4: "),
        (text(CUBE).replace(" endloop", "vertex 0 0 0 endloop", 3).encode(), "not triangles"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals_name_their_cause(opened, data, words):
    with pytest.raises(InputError, match=f"key: a.stl.*{words}"):
        opened(data)


@pytest.mark.parametrize("seed", range(30))
def test_bodies_are_their_union_however_they_touch_and_face(opened, seed):
    """Corners on a coarse grid make them share faces, edges and corners."""
    generator, triangles, expected = np.random.default_rng(seed), [], False
    for _ in range(4):
        low, high = np.sort([generator.choice(5, 2, replace=False) - 2 for _ in range(3)]).T
        triangles, expected = [*triangles, *box(low, high)], expected | within(low, high)
    turn, way = TURN if seed % 2 else np.eye(3), 1 if seed % 3 else -1
    assert_holds(opened(binary(generator.permutation(triangles)[:, ::way] @ turn)), expected, POINTS @ turn)


@pytest.mark.parametrize("way", [1, -1])
def test_cavities_islands_and_what_reaches_into_them(opened, way):
    cavities, island, rod = [(-1.7, 1), (0.2, 1.8)], (-1.2, -0.1), ([0.3, 0.3, -2.4], [0.9, 0.9, 2.4])
    inwards = np.concatenate([box(*one)[:, ::-1] for one in cavities])
    # The rod faces the wrong way, but lies within nothing.
    mesh = opened(binary(np.concatenate([box(-2, 2), inwards, box(*island), box(*rod)[:, ::-1]])[:, ::way]))
    solid = within(-2, 2) & ~within(*cavities[0]) & ~within(*cavities[1]) | within(*island)
    # Where the cavities overlap, the rod does not fill both.
    is_plain = ~(within(*cavities[0]) & within(*cavities[1]) & within(*rod))
    assert_holds(mesh, (solid | within(*rod))[is_plain], POINTS[is_plain])
    assert not mesh.warnings


def test_a_body_within_another_is_no_cavity_and_says_so(opened):
    mesh = opened(binary([*CUBE, *box(-1, 1)]))
    assert_holds(mesh, IN_CUBE)
    assert "flip their normals" in mesh.warnings[0]


def test_a_domain_of_overlapping_bodies_has_no_wall_inside(tmp_path):
    (tmp_path / "a.stl").write_text(text(box(-1.4, [0.6, 1.1, 1.1])) + text(box([-0.6, -1.4, -1.4], 1.1)))
    (tmp_path / "b.stl").write_text(text(box(-1.4, 1.1)))
    lattices = ({"origin": [-2] * 3, "domain": {"file": tmp_path / name}} for name in ("a.stl", "b.stl"))
    joined, whole = (simulate(one_species([8] * 3, 4, 0.2, lattice=one, initial="x"))["u"] for one in lattices)
    np.testing.assert_allclose(joined, whole, atol=1e-6)
