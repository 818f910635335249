import h5py
import numpy as np
import pytest
from PIL import Image

import mpird
from mpird.inputs.arrays import open_hdf5
from mpird.inputs.raster import Raster
from mpird.inputs.resample import resample
from mpird.lattice.geometry import Block, Lattice
from tests.models import advice_in, run_to_end
from tests.support import merged, mesh, one_species, orders, run_here, simulate, write_config


def start_from(source, shape=(6, 4), size=6, **lattice):
    return simulate(one_species(shape, size, 0, lattice=lattice, initial=source))


def test_arrays_of_the_lattices_shape_are_copied_exactly(tmp_path):
    values = np.random.default_rng(0).random((4, 6))
    np.save(tmp_path / "a.npy", np.asfortranarray(values))
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["u"], file["group/other"] = values, 2 * values
    np.testing.assert_array_equal(start_from({"file": tmp_path / "a.npy"})["u"], values)
    np.testing.assert_array_equal(start_from({"file": tmp_path / "a.h5"})["u"], values)
    np.testing.assert_array_equal(start_from({"file": tmp_path / "a.h5", "name": "group/other"})["u"], 2 * values)
    with pytest.raises(mpird.InputError, match="Transpose"):
        start_from({"file": tmp_path / "a.npy"}, (4, 6))


def test_paths_are_relative_to_the_config(tmp_path):
    np.save(tmp_path / "a.npy", np.arange(5))
    assert simulate(write_config(tmp_path, one_species([5], 5, 0, initial={"file": "a.npy"})))["u"].tolist() == [
        0,
        1,
        2,
        3,
        4,
    ]


@pytest.mark.parametrize(
    ("mode", "kind", "white"), [("L", np.uint8, 255), ("RGB", np.uint8, 255), (None, np.uint16, 65535)]
)
def test_an_image_stands_upright(tmp_path, mode, kind, white):
    pixels = np.zeros((4, 6), kind)
    pixels[0, :2] = white
    image = Image.fromarray(pixels)
    (image.convert(mode) if mode else image).save(tmp_path / "a.png")
    simulation = start_from({"file": tmp_path / "a.png", "range": [2, 5]})
    x, y = mesh(simulation)
    np.testing.assert_array_equal(simulation["u"], np.where((x < 2) & (y > 3), 5, 2))
    np.testing.assert_array_equal(np.isfinite(start_from(1, mask={"file": tmp_path / "a.png"})["u"]), (x < 2) & (y > 3))


def test_a_profile_is_interpolated_averaged_and_held_past_its_ends(tmp_path):
    (tmp_path / "a.csv").write_text("Position,u\n4,7\n1,1\n2,2\n2,4\n")
    simulation = start_from({"file": tmp_path / "a.csv", "columns": {"x": "position"}})
    np.testing.assert_allclose(simulation["u"], np.interp(mesh(simulation)[0], [1, 2, 4], [1, 3, 7]))


def test_another_runs_frame_at_another_resolution(tmp_path):
    errors = []
    for cells in (24, 48):
        config = one_species(
            [cells] * 2, 2 * np.pi, 0.5, {"N": 3}, {"boundary": "periodic"}, initial="sin(x)*cos(y + 1)"
        )
        run_here(config, tmp_path / f"{cells}.run")
        for time, source in ((0.5, {}), (0, {"time": 0})):
            finer = start_from(
                {"file": tmp_path / f"{cells}.run", **source}, (120, 120), 2 * np.pi, boundary="periodic"
            )
            x, y = mesh(finer)
            errors.append(np.abs(finer["u"] * np.exp(2 * time) - np.sin(x) * np.cos(y + 1)).max())
    assert max(errors) < 0.02 and orders(errors[::2])[0] == pytest.approx(2, abs=0.2)
    with pytest.raises(mpird.InputError, match="covers"):
        start_from({"file": tmp_path / "24.run"}, (8, 8), 20)


def test_parameters_and_diffusion_from_files_act_as_their_expressions(tmp_path):
    config = merged(
        one_species([12, 8], 6, 0.4, diffusion="1 + x*y/9", reaction="k*u", initial="x"), parameters={"k": "sin(x)"}
    )
    expected = simulate(config)
    x, y = mesh(expected)
    np.save(tmp_path / "k.npy", np.sin(x))
    np.save(tmp_path / "d.npy", 1 + x * y / 9)
    files = {
        "parameters": {"k": {"file": tmp_path / "k.npy"}},
        "species": {"u": {"diffusion": {"file": tmp_path / "d.npy"}}},
    }
    np.testing.assert_allclose(simulate(merged(config, **files))["u"], expected["u"], rtol=1e-13)


def test_a_block_reads_only_its_part():
    asked = []

    def read(part):
        asked.append(np.empty((1000, 1000))[part].size)
        return np.zeros((1000, 1000))[part]

    resample(Raster((1000, 1000), read), Lattice((2000, 2000), 1, (0, 0), (True, True)), Block((0, 1900), (100, 100)))
    assert sum(asked) == 52 * 52


def test_a_species_called_t_or_x_in_capitals_is_no_axis(tmp_path):
    (tmp_path / "a.csv").write_text("x,T,Y\n0,300,1\n4,340,5\n")
    source = {"initial": {"file": tmp_path / "a.csv"}}
    simulation = simulate(merged(one_species([4], 4, 0), species={"T": source, "Y": source}))
    assert simulation["T"].tolist() == [305, 315, 325, 335] and simulation["Y"].tolist() == [1.5, 2.5, 3.5, 4.5]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("x,u,T\n0,1,20\n3,2,21\n6,3,22\n", "only one row"),
        ("t,x,u\n0,0,1\n,3,2\n,6,3\n", "line 3: has a value but no 't'"),
        ("x,u\n0,1\n0.006,2\n", "covers x"),
    ],
)
def test_a_profile_that_would_come_out_flat_is_refused(tmp_path, text, words):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(mpird.InputError, match=words):
        start_from({"file": tmp_path / "a.csv"})


def test_hdf5_coordinates_are_honoured(tmp_path):
    import xarray

    x, y = np.arange(7.0), np.arange(4.0, -1, -1)
    stack = xarray.DataArray([x + 10 * y[:, None]] * 2, {"time": [0, 1], "y": y, "x": x}, name="u")
    stack.to_netcdf(tmp_path / "a.nc", engine="h5netcdf")
    simulation = start_from({"file": tmp_path / "a.nc", "page": 2})
    np.testing.assert_allclose(simulation["u"], mesh(simulation)[0] + 10 * mesh(simulation)[1])


@pytest.mark.parametrize("mode", ["P", "RGB"])
def test_a_tinted_picture_keeps_its_counts(tmp_path, mode):
    image = Image.fromarray(np.full((4, 6), 204, np.uint8))
    image.putpalette([channel for level in range(256) for channel in (0, level, 0)])
    image.convert(mode).save(tmp_path / "a.tif")
    assert start_from({"file": tmp_path / "a.tif"})["u"] == pytest.approx(0.8)


@pytest.mark.parametrize("coordinates", [(), ("x",), ("x", "y")], ids=str)
@pytest.mark.parametrize("order", ["yx", "xy"])
def test_netcdf_that_is_packed_or_has_no_coordinates(tmp_path, coordinates, order):
    import xarray

    ticks = {"x": np.arange(6) + 0.5, "y": np.arange(4) + 0.5}
    values = 300 + ticks["x"] + 10 * ticks["y"][:, None]
    values[0, 0] = np.nan
    array = xarray.DataArray(values, {axis: ticks[axis] for axis in coordinates}, ("y", "x"), "u").transpose(*order)
    packing = {"dtype": "i2", "scale_factor": 0.01, "add_offset": 300, "_FillValue": -9999}
    array.to_netcdf(tmp_path / "a.nc", engine="h5netcdf", encoding={"u": packing})
    np.testing.assert_allclose(start_from({"file": tmp_path / "a.nc"}, mask="x + y > 1.5")["u"], values)
    with pytest.raises(mpird.InputError, match="a gap in a file"):
        start_from({"file": tmp_path / "a.nc"})


@pytest.mark.parametrize(
    ("stored", "kind", "notes", "expected"),
    [
        ([0, -999, 10, 11], "f4", {"valid_range": [0, 10]}, [0, None, 10, None]),
        ([0.1, 0.2], "f4", {"valid_max": 0.1}, [0.1, None]),
        ([-1, 0, 900], "i2", {"valid_min": np.int16(0), "scale_factor": 0.5, "add_offset": -9}, [None, -9, 441]),
        (
            [-1, 3, 4],
            "i2",
            {"valid_range": [300.0, 300.3], "scale_factor": 0.1, "add_offset": 300},
            [None, 300.3, None],
        ),
        ([100, -32767], "i2", {"scale_factor": 0.01}, [1, None]),
        ([-1, -32767], "i2", {"_FillValue": np.int16(-1)}, [None, -32767]),
        ([7, 1 - 2**31], ">i4", {}, [7, None]),
        ([7, 2**64 - 2], "u8", {}, [7, None]),
        ([25, 255], "u1", {"missing_value": -999}, [25, 255]),
        (
            [1, -6, -5, -9],
            "i1",
            {"_Unsigned": "true", "valid_max": np.int8(-6), "missing_value": 247},
            [1, 250, None, None],
        ),
        ([1, -9], "f8", {"missing_value": "-9"}, [1, None]),
    ],
)
def test_what_netcdf_calls_missing_is_a_gap(tmp_path, stored, kind, notes, expected):
    with h5py.File(tmp_path / "a.nc", "w") as file:
        file.create_dataset("u", data=np.array(stored, kind)).attrs.update(notes)
    values = open_hdf5(tmp_path / "a.nc", "key", None, "u").read((slice(None),))
    np.testing.assert_allclose(values, np.array(expected, float))


def test_a_saturated_pixel_in_plain_hdf5_is_no_gap(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["u"] = np.array([1, 65535], "u2")
    assert start_from({"file": tmp_path / "a.h5"}, [2], 2)["u"].tolist() == [1, 65535]


@pytest.mark.parametrize(
    "header",
    [
        "Time (s),x,y,u",
        "t [min],X (µm),Y (µm),u (nM)",
        "time_s,x_um,y_um,u_mM",
        "t/h,x/mm,y/mm,U",
        "Time,Position X,Position Y,u",
    ],
)
def test_titles_with_units(tmp_path, header):
    rows = (f"{t},{x},{y},{x + 10 * y + t}" for t in (0, 60) for x in (0.5, 5.5) for y in (0.5, 3.5))
    (tmp_path / "a.csv").write_text("\n".join([header, *rows]))
    with pytest.warns(RuntimeWarning, match="only t = 0 is used"):
        simulation = start_from({"file": tmp_path / "a.csv"})
    np.testing.assert_allclose(simulation["u"], mesh(simulation)[0] + 10 * mesh(simulation)[1])


def test_a_temperature_is_no_time_and_an_unknown_axis_is_not_averaged_in_silence(tmp_path):
    (tmp_path / "a.csv").write_text("x,T (°C),u\n0.5,20,1\n1.5,21,2\n")
    assert start_from({"file": tmp_path / "a.csv"}, [2], 2)["u"].tolist() == [1, 2]
    (tmp_path / "a.csv").write_text("Zeit,x,u\n0,0.5,1\n0,1.5,0\n9,0.5,3\n9,1.5,3\n")
    with pytest.warns(RuntimeWarning, match="differ in 'Zeit' are averaged"):
        start_from({"file": tmp_path / "a.csv"}, [2], 2)


@pytest.mark.parametrize(
    "scheme", [{}, {"method": "strang", "kinetics": "implicit"}, {"method": "adaptive"}], ids=lambda s: s.get("method")
)
def test_a_table_of_times_drives_kinetics_walls_and_sources(tmp_path, scheme):
    (tmp_path / "feed.csv").write_text("Time (s),Feed rate\n0,0\n1,2\n2,4\n3,6\n4,1\n")
    config = one_species([20], 1, 4, scheme, reaction="feed", boundary={"x_low": {"flux": "2*feed"}})
    sources = [{"species": "u", "at": [0.33], "rate": "4*feed"}]
    config = merged(config, parameters={"feed": {"file": tmp_path / "feed.csv"}}, sources=sources)
    assert simulate(config)["u"].mean() == pytest.approx(7 * 12.5, rel=2e-4)


def test_a_brief_pulse_in_a_table_is_followed_or_warned_of(tmp_path):
    (tmp_path / "feed.csv").write_text("t,feed\n0,0\n1.01,0\n1.02,100\n1.03,0\n3,0\n")
    config = merged(one_species([4], 4, 3, reaction="feed"), parameters={"feed": {"file": tmp_path / "feed.csv"}})
    _, (warning,) = run_to_end(config, tmp_path / "run")
    for way in advice_in(warning):
        assert run_to_end(config, tmp_path / "run", way)[0][0] == pytest.approx(1, rel=0.01)


def test_sub_steps_read_a_table_at_their_own_times(tmp_path):
    times = np.linspace(0, 1, 38)
    np.savetxt(tmp_path / "feed.csv", np.column_stack([times, np.exp(3 * times)]), delimiter=",", header="t,feed")
    config = one_species([3], 3, 1, {"kinetics": "implicit"}, diffusion=0, reaction="feed")
    config = merged(config, parameters={"feed": {"file": tmp_path / "feed.csv"}}, time={"step": 1})
    assert simulate(config)["u"] == pytest.approx(np.trapezoid(np.exp(3 * times), times), rel=1e-3)


@pytest.mark.parametrize(
    ("text", "words"),
    [("t,u\n0,1\n1,2\n", "function of time. Name it under"), ("t,u\n0,1\n1,2\n1,0\n1,5\n2,0\n", "several rows")],
)
def test_a_table_of_times_that_cannot_be_used_says_why(tmp_path, text, words):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(mpird.InputError, match=words):
        start_from({"file": tmp_path / "a.csv"})
