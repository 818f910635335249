import tarfile
import tomllib

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mpird
from mpird.lattice.geometry import Block
from mpird.storage.checksum import checksum
from tests.support import merged, one_species, outputs, run_here


def plane_run(folder, dimension, precision="double", **output):
    """u = x + 10 y + 100 z + 1000 t, on unequal sides."""
    initial = " + ".join(["x", "10*y", "100*z"][:dimension])
    lattice = {"origin": [-1, 2, 5][:dimension]}
    config = one_species(
        [7, 5, 4][:dimension], 3.5, 1, {"precision": precision}, lattice, diffusion=0, initial=initial, reaction=1000
    )
    return run_here(merged(config, time={"step": 0.3}, output={"every": 0.5, **output}), folder)


def test_the_layout_is_the_documented_one(tmp_path):
    plane_run(tmp_path, 2)
    assert {"config.toml", "frames.xdmf", "summary.json", "run.log"} < {path.name for path in tmp_path.iterdir()}
    with h5py.File(tmp_path / "frames" / "000001.h5") as file:
        assert set(file) == {"u", "x", "y", "time"} and file["time"][()] == 0.5 and file["u"].shape == (5, 7)
        assert (file.attrs["format_version"], file.attrs["step"]) == (1, 1)
        assert [axis[0].name for axis in file["u"].dims] == ["/y", "/x"] and file["x"][0] == -0.75
        assert tomllib.loads(file.attrs["config"])["scheme"]["method"] == "euler"


CUTS = [(1, {}), (2, {}), (3, {}), (2, {"precision": "single"}), (3, {"stride": 2}), (3, {"slice": {"y": 3.3}})]


@pytest.mark.parametrize(("dimension", "options"), CUTS, ids=str)
def test_xarray_gives_the_right_values_at_the_right_coordinates(tmp_path, dimension, options):
    import xarray

    whole = plane_run(tmp_path, dimension, **options).to_xarray()
    assert whole.time.values.tolist() == [0, 0.5, 1] and not whole.u.variable._in_memory
    with xarray.open_dataset(tmp_path / "frames" / "000002.h5", engine="h5netcdf") as frame:
        for data in (whole, frame, whole.isel(time=1, x=slice(None, None, -2))):
            expected = 1000 * data.time + sum(10**n * data[axis] for n, axis in enumerate("xyz"[:dimension]))
            assert abs(data.u - expected).max() < 1e-3
    assert "slice" not in options or whole.y.values.tolist() == [3.25]


@pytest.mark.parametrize(("dimension", "options"), CUTS, ids=str)
def test_vtk_gives_the_right_values_at_the_right_coordinates(tmp_path, dimension, options):
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkIOXdmf2 import vtkXdmfReader

    run = plane_run(tmp_path, dimension, **options)
    reader = vtkXdmfReader()
    reader.SetFileName(str(tmp_path / "frames.xdmf"))
    reader.UpdateInformation()
    reader.UpdateTimeStep(0.5)
    grid = reader.GetOutputDataObject(0)
    grid = grid.GetBlock(0) if grid.IsA("vtkMultiBlockDataSet") else grid
    points = np.array([grid.GetPoint(n) for n in range(grid.GetNumberOfPoints())])
    assert len(points) == run["u"][0].size
    np.testing.assert_allclose(vtk_to_numpy(grid.GetPointData().GetArray("u")), points @ [1, 10, 100] + 500, rtol=1e-6)


def test_a_run_reads_like_an_array(tmp_path):
    lazy = mpird.open_run(plane_run(tmp_path, 3).directory)["u"]
    whole = np.asarray(lazy)
    assert whole.shape == lazy.shape == (3, 4, 5, 7)
    for key in (-1, (slice(1, None), 2), (..., 3), (0, 1, 2, 3), (slice(None), slice(None, None, -1))):
        np.testing.assert_array_equal(lazy[key], whole[key])


def test_masked_cells_are_nan_and_the_series_leaves_them_out(tmp_path):
    config = one_species([8, 4], 4, 0, lattice={"mask": "x > 1"}, initial="x + 10*y")
    run = run_here(merged(config, series={"probes": {"a": [2.1, 0.6], "edge": [1.1, 1.25], "out": [0.2, 1]}}), tmp_path)
    assert np.isnan(run["u"][0]).all(axis=0).tolist() == [True] * 2 + [False] * 6
    header, row = outputs(tmp_path)["series"].splitlines()
    assert header == "time,u.total,u.min,u.max,u@a,u@edge,u@out"
    np.testing.assert_allclose(np.array(row.split(","), float), [0, 6 * 12.5, 3.75, 21.25, 8.1, 13.75, np.nan])


@given(
    st.lists(st.integers(1, 9), min_size=1, max_size=3),
    st.integers(1, 50),
    st.integers(0, 10**6),
    st.sampled_from("fd"),
)
def test_the_checksum_ignores_the_cut_and_sees_any_flipped_bit(shape, cells, seed, kind):
    generator, whole = np.random.default_rng(seed), Block((0,) * len(shape), tuple(shape))
    values = generator.random(shape).astype(kind)
    expected = checksum(values, whole, whole.shape)
    assert sum(checksum(values[part.slices], part, whole.shape) for part in whole.slabs(cells)) % 2**64 == expected
    values.reshape(-1).view(np.uint8)[generator.integers(values.nbytes)] ^= 1 << int(generator.integers(8))
    assert checksum(values, whole, whole.shape) != expected


@pytest.mark.parametrize("method", ["euler", "strang", "lawson"])
def test_files_of_format_1_open_and_resume(tmp_path, request, method):
    with tarfile.open(request.path.with_name("format-1.tar.gz")) as archive:
        archive.extractall(tmp_path, filter="data")
    old = mpird.open_run(tmp_path / f"{method}.run")
    assert old.times.tolist() == [0, 0.1, 0.2, 0.25] and old.species == ("u", "v")
    config = mpird.load(old.directory / "config.toml", {"time.end": 0.4})
    resumed, fresh = run_here(config, old.directory), run_here(config, tmp_path / "fresh")
    assert "Resuming from step" in (old.directory / "run.log").read_text()
    np.testing.assert_allclose(resumed["u"][:], fresh["u"][:], rtol=1e-13)


@pytest.mark.parametrize("name", ["adaptive", "turns"])
def test_files_with_maps_domains_and_later_clocks_open_and_resume(tmp_path, request, name):
    with tarfile.open(request.path.with_name("format-1-maps.tar.gz")) as archive:
        archive.extractall(tmp_path, filter="data")
    old = mpird.open_run(tmp_path / f"{name}.run")
    assert old.times.tolist() == [0, 0.1, 0.2, 0.25] and 0 < np.nanmax(old.maps["up"]) <= 0.25
    config = mpird.load(old.directory / "config.toml", {"time.end": 0.4})
    resumed, fresh = run_here(config, old.directory), run_here(config, tmp_path / "fresh")
    assert "Resuming from step" in (old.directory / "run.log").read_text()
    for own in ("u", "up"):
        np.testing.assert_allclose(resumed[own][:], fresh[own][:], rtol=1e-9)


def test_a_newer_format_is_refused(tmp_path):
    plane_run(tmp_path, 1)
    with h5py.File(tmp_path / "frames" / "000002.h5", "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(mpird.InputError, match="newer mpird"):
        mpird.open_run(tmp_path)
