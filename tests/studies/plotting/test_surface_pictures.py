"""Pictures of species on surfaces, held to where the surface is and to what is on it."""

import base64
import io
import re

import numpy as np
import pytest
from PIL import Image

import mpird
from mpird.cli.main import main
from mpird.lattice.thin import from_outside
from mpird.parallel.world import Alone
from mpird.studies.plotting.surfaces import Skin
from tests.support import merged, run_here, simulate
from tests.surface_cases import CENTRE, ball, centres, exact_on_ball, on_ball, on_side


def test_a_curve_is_drawn_on_the_surface_in_its_colours(tmp_path):
    from matplotlib import colormaps

    run = run_here(on_ball(2, 1100, 0), tmp_path / "circle.run")
    line = mpird.plot(run).axes[0].collections[1]
    points = np.array(line.get_segments())[:, 0]
    assert np.abs(np.linalg.norm(points - CENTRE[:2], axis=1) - 1).max() < 0.005
    # The frame is thinned, and no stretch of the circle is lost.
    assert np.diff(np.sort(np.arctan2(*(points - CENTRE[:2]).T))).max() < 0.01
    np.testing.assert_allclose(line.get_colors(), colormaps["viridis"](exact_on_ball(points, 0) - 1.5), atol=0.03)


def test_a_skin_lies_on_the_sphere():
    simulation = simulate(on_ball(3, 20, 0))
    skin = Skin(simulation["s"], simulation.coordinates)
    assert np.abs(np.linalg.norm(skin._triangles - CENTRE, axis=-1) - 1).max() < 0.5 * simulation.dx
    np.testing.assert_allclose(skin._values, exact_on_ball(skin._triangles.mean(axis=1), 0), atol=0.06)


@pytest.mark.slow
@pytest.mark.parametrize(
    "config",
    [on_ball(1, 20, initial=1) | {"scheme": {"method": "adaptive"}}, on_ball(3, 12), on_side(3, 8)],
    ids=["1", "3", "side"],
)
def test_movies_and_maps(tmp_path, config):
    changes = {"species": {"s": {"reaction": 100}}, "maps": {"up": {"species": "s", "rises_through": 3}}}
    run = run_here(merged(config, **changes), tmp_path / "moving.run")
    assert main(["plot", str(run.directory), "-o", str(tmp_path / "movie.gif")]) == 0
    assert main(["plot", str(run.directory), "--species", "up", "-o", str(tmp_path / "up.png")]) == 0
    movie = Image.open(tmp_path / "movie.gif")
    assert movie.n_frames == 2
    assert main(["plot", str(run.directory), "--level", "2"]) != 0


@pytest.mark.parametrize("config", [on_ball(2, 700, 0), on_ball(3, 24, 0), on_side(3, 12, 0)], ids=["2", "3", "side"])
def test_a_notebook_shows_the_whole_surface(tmp_path, config):
    from scipy.ndimage import binary_fill_holes

    for shown in (simulate(config), run_here(config, tmp_path / "card.run")):
        picture = base64.b64decode(re.search(r'base64,([^"]*)', shown._repr_html_())[1])
        is_drawn = np.asarray(Image.open(io.BytesIO(picture)))[..., 3] > 0
        assert is_drawn.mean() > 0.05 and binary_fill_holes(is_drawn).mean() > 0.45


def test_a_ball_is_seen_from_above():
    simulation = simulate(on_ball(3, 16, 0, initial="z"))
    seen = from_outside(simulation["s"].__getitem__, (16,) * 3, ball(3), 16)
    assert seen[8, 8] == pytest.approx(1, abs=0.05) and np.nanmin(seen) > -0.1


@pytest.mark.slow
def test_a_sweep_shows_a_side_face_on(tmp_path):
    config = merged(on_side(3, 8, diffusion="D"), parameters={"D": 1}, output={"directory": str(tmp_path / "a.run")})
    mpird.sweep(config, {"D": [0.1, 0.2]}, Alone(), quiet=True)
    pixels = np.asarray(Image.open(next(tmp_path.rglob("sweep.png"))).convert("RGB"), float)
    assert (np.ptp(pixels, axis=-1) > 40).mean() > 0.3


def test_vtk_picks_out_the_surface(tmp_path):
    """By the filters that the manual names for ParaView."""
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkFiltersCore import vtkThreshold
    from vtkmodules.vtkFiltersPoints import vtkConvertToPointCloud
    from vtkmodules.vtkIOXdmf2 import vtkXdmfReader

    run, reader = run_here(on_ball(3, 16, 0), tmp_path / "ball.run"), vtkXdmfReader()
    reader.SetFileName(str(run.directory / "frames.xdmf"))
    reader.Update()
    grid, cloud, threshold = reader.GetOutputDataObject(0), vtkConvertToPointCloud(), vtkThreshold()
    cloud.SetInputData(grid.GetBlock(0) if grid.IsA("vtkMultiBlockDataSet") else grid)
    cloud.SetCellGenerationMode(cloud.VERTEX_CELLS)
    threshold.SetInputConnection(cloud.GetOutputPort())
    threshold.SetInputArrayToProcess(0, 0, 0, 0, "s")
    threshold.Update()
    points, values = threshold.GetOutput().GetPoints().GetData(), threshold.GetOutput().GetPointData().GetArray("s")
    np.testing.assert_allclose(vtk_to_numpy(points), centres(run.coordinates)[np.isfinite(run["s"][0])], atol=1e-6)
    np.testing.assert_allclose(vtk_to_numpy(values), exact_on_ball(vtk_to_numpy(points), 0), atol=0.02)
