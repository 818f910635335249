import imageio_ffmpeg
import numpy as np
import pytest
from PIL import Image

from mpird.cli.main import main
from mpird.storage.reader import LazyArray
from mpird.studies.plotting.pictures import Scene, draw
from tests.support import brusselator, one_species, run_here


@pytest.mark.slow
@pytest.mark.parametrize("shape", [[30], [20, 12], [10, 9, 8]], ids=len)
def test_stills_and_movies(tmp_path, shape):
    run_here(brusselator(shape, output={"every": 0.07}), tmp_path)
    assert main(["plot", str(tmp_path)]) == 0
    assert np.asarray(Image.open(tmp_path / "plot.png")).std() > 10
    for name in ("a.gif", "a.mp4"):
        assert main(["plot", str(tmp_path), "--species", "v", "-o", str(tmp_path / name)]) == 0
    assert (
        Image.open(tmp_path / "a.gif").n_frames == imageio_ffmpeg.count_frames_and_secs(str(tmp_path / "a.mp4"))[0] == 3
    )


def test_a_slice_has_physical_axes_and_reads_only_what_it_draws(tmp_path, monkeypatch):
    run = run_here(one_species([3000, 6, 4], 1500, 0, lattice={"origin": [0, 10, 0]}, initial="y + 100*z"), tmp_path)
    sizes, read = [], LazyArray.__getitem__
    monkeypatch.setattr(LazyArray, "__getitem__", lambda *a: (sizes.append(read(*a).size), read(*a))[1])
    axes = draw(Scene(run, ["u"], {"z": 2}), 0).axes[0]
    (image,) = axes.images
    assert sizes == [6000] and (axes.get_xlabel(), axes.get_ylabel(), image.origin) == ("x", "y", "lower")
    assert list(image.get_extent()[2:]) == [10, 13] and image.get_array()[0, 0] == 135.25 and image.colorbar


def test_a_3d_plot_shows_the_shape_in_the_colours_of_its_wall(tmp_path):
    lattice = {"origin": [-1, -1, -1], "domain": "x^2 + (y/0.5)^2 + (z/0.7)^2 < 0.9^2"}
    run = run_here(one_species([24] * 3, 2, 0, lattice=lattice, initial="x"), tmp_path)
    (view,) = (axes for axes in draw(Scene(run, ["u"]), 0).axes if axes.name == "3d")
    (body,) = view.collections
    assert view.xy_dataLim.max == pytest.approx([0.9, 0.45], abs=0.1)
    assert len(np.unique(body.get_facecolor(), axis=0)) > 100
    (view,) = (axes for axes in draw(Scene(run, ["u"], level=0.2), 0).axes if axes.name == "3d")
    assert len(view.collections) == 2
