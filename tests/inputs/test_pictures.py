"""Pictures as microscopes and their programs save them."""

import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

import mpird
from mpird.cli.main import main
from mpird.config.schema import Source
from mpird.inputs import tiff
from mpird.inputs.opening import Use, open_file
from mpird.inputs.resample import resample
from mpird.lattice.geometry import Block, Lattice
from tests.support import merged, one_species, run_here, simulate, write_config

COUNTS = np.random.default_rng(0).integers(0, 120, (2, 5, 3, 18, 20))
"""With axes (time, z, channel, y, x)."""


def field(shape, path, **options):
    return simulate(one_species(shape, shape[0], 0, initial={"file": path, **options}))["u"]


def inside(shape, path, **options):
    return np.isfinite(simulate(one_species(shape, shape[0], 0, lattice={"mask": {"file": path, **options}}))["u"])


@settings(max_examples=150)
@given(
    kind=st.sampled_from(["u1", "i1", "u2", "i2", "u4", "i4", "u8", "f2", "f4", "f8"]),
    byteorder=st.sampled_from("<>"),
    compression=st.sampled_from([None, "zlib", "lzw", "packbits", "zstd", "lzma"]),
    predictor=st.booleans(),
    pieces=st.sampled_from([{}, {"rowsperstrip": 4}, {"tile": (16, 16)}]),
    bigtiff=st.booleans(),
    layout=st.sampled_from(["ome", "imagej", "large imagej", "shaped", "planar", "interleaved", "pages", "appended"]),
    axes=st.permutations("TZC").map("".join),
)
def test_one_array_in_any_form_gives_the_same_field(
    tmp_path_factory, kind, byteorder, compression, predictor, pieces, bigtiff, layout, axes
):
    path, stored = tmp_path_factory.mktemp("tiff") / "a.tif", COUNTS.astype(kind)
    options = {"byteorder": byteorder, "compression": compression, "bigtiff": bigtiff, **pieces}
    options["predictor"] = predictor and compression in ("zlib", "lzw") and kind != "u8"
    picks = {"channel": 2, "page": 2}
    if "imagej" in layout:
        stored = stored if kind in ("u1", "u2", "f4") else stored.astype("u2")
        options = {"truncate": True, "byteorder": byteorder} if "large" in layout else options | {"bigtiff": False}
        tifffile.imwrite(path, stored, imagej=True, metadata={"axes": "TZCYX"}, **options)
    elif layout in ("ome", "shaped"):
        stored = stored.astype("f4") if kind in ("f2", "u8") else stored
        moved = stored.transpose([*map("TZC".index, axes), 3, 4])
        tifffile.imwrite(
            path, moved, ome=layout == "ome", photometric="minisblack", metadata={"axes": f"{axes}YX"}, **options
        )
    elif layout == "planar":
        tifffile.imwrite(path, stored[1], photometric="rgb", planarconfig="separate", **options)
        picks = {"channel": 2}
    elif layout == "interleaved":
        tifffile.imwrite(path, np.moveaxis(stored[1], 1, -1), photometric="rgb", **options)
        picks = {"channel": 2}
    else:
        with tifffile.TiffWriter(path, byteorder=options.pop("byteorder"), bigtiff=options.pop("bigtiff")) as writer:
            for plane in stored[1, :, 1]:
                writer.write(plane, photometric="miniswhite", metadata=None if layout == "pages" else {}, **options)
        picks = {}
    white = 1 if stored.dtype.kind == "f" else 255 if stored.itemsize == 1 else 65535
    np.testing.assert_allclose(field([20, 18, 5], path, **picks) * white, COUNTS[1, :, 1, ::-1], rtol=1e-15)


@pytest.mark.parametrize(
    ("axes", "shape", "options", "words"),
    [
        ("ZCYX", [20, 18, 5], {}, r"channel: is missing, and a.tif has 3 channels"),
        ("TZYX", [20, 18, 3], {}, r"page: is missing, and a.tif has 5 times"),
        ("ZCYX", [20, 18, 5], {"channel": 4}, r"has 3 channel\(s\)"),
        ("ZCYX", [20, 18, 5], {"channel": 1, "label": 200}, "has no label 200. It has 0, 1, 2"),
    ],
)
def test_channels_and_times_are_never_taken_for_z(tmp_path, axes, shape, options, words):
    tifffile.imwrite(tmp_path / "a.tif", COUNTS[0].astype("u1"), imagej=True, metadata={"axes": axes})
    with pytest.raises(mpird.InputError, match=words):
        field(shape, tmp_path / "a.tif", **options)


def test_slices_that_tifffile_called_channels_are_read_with_a_warning(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", COUNTS[0, :, 0].astype("f4"), imagej=True)
    with pytest.warns(RuntimeWarning, match="5 channels of a.tif are taken as slices"):
        np.testing.assert_array_equal(field([20, 18, 5], tmp_path / "a.tif"), COUNTS[0, :, 0, ::-1])


@pytest.mark.parametrize("options", [{}, {"compression": "zlib"}, {"imagej": True, "truncate": True}], ids=str)
def test_a_stack_that_is_cut_short_is_refused(tmp_path, options):
    tifffile.imwrite(tmp_path / "a.tif", COUNTS.reshape(-1, 18, 20).astype("u2"), **options)
    (tmp_path / "a.tif").write_bytes((raw := (tmp_path / "a.tif").read_bytes())[: len(raw) // 2])
    with pytest.raises(mpird.InputError, match="damaged or cut short"):
        field([20, 18, 30], tmp_path / "a.tif")


@pytest.mark.parametrize("orientation", range(1, 9))
def test_a_tiff_is_turned_as_pillow_turns_it(tmp_path, orientation):
    from PIL import ImageOps

    image, exif = Image.fromarray(COUNTS[0, 0, 0].astype("u1")), Image.Exif()
    exif[274] = orientation
    image.save(tmp_path / "a.png", exif=exif)
    tifffile.imwrite(tmp_path / "a.tif", np.asarray(image), extratags=[(274, "H", 1, orientation)])
    expected = np.asarray(ImageOps.exif_transpose(Image.open(tmp_path / "a.png")))[::-1] / 255
    for name in ("a.png", "a.tif"):
        np.testing.assert_array_equal(field(expected.shape[::-1], tmp_path / name), expected)


def test_stored_values_are_used_and_not_a_display_table(tmp_path):
    import imagecodecs

    picture = Image.fromarray(COUNTS[0, 0, 0].astype("u1"))
    picture.putpalette(np.random.default_rng(1).integers(0, 256, 768, "u1").tobytes())
    for name in ("a.png", "a.tif"):
        picture.save(tmp_path / name)
        np.testing.assert_allclose(field([20, 18], tmp_path / name) * 255, COUNTS[0, 0, 0, ::-1])
    (tmp_path / "b.png").write_bytes(imagecodecs.png_encode(np.moveaxis(COUNTS[0, 0], 0, -1).astype("u2", order="C")))
    np.testing.assert_allclose(field([20, 18], tmp_path / "b.png", channel=3) * 65535, COUNTS[0, 0, 2, ::-1])


LABELS = np.zeros((12, 12), int)
LABELS[:2], LABELS[4:8, 2:9], LABELS[10] = 1, 2, 3


@pytest.mark.parametrize(
    ("values", "options"),
    [
        (LABELS > 0, {}),
        ((LABELS > 0).astype("u1"), {}),
        ((LABELS > 0).astype("u1") * 255, {"photometric": "miniswhite"}),
        ((LABELS > 0).astype("u2") * 255, {}),
        (LABELS.astype("u2"), {}),
        (LABELS.astype("u1") * 80, {}),
        (LABELS.astype("i4") * 30_000, {}),
    ],
)
def test_a_mask_of_labels_is_inside_where_it_is_not_zero(tmp_path, values, options):
    tifffile.imwrite(tmp_path / "a.tif", values, **options)
    np.save(tmp_path / "a.npy", values)
    for name in ("a.tif", "a.npy"):
        np.testing.assert_array_equal(inside([12, 12], tmp_path / name), LABELS[:: -1 if "tif" in name else 1] > 0)
        assert inside([36, 36], tmp_path / name).sum() == pytest.approx(9 * (LABELS > 0).sum(), abs=4)


def test_one_label_and_a_soft_edge(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", LABELS.astype("u2"))
    np.testing.assert_array_equal(field([12, 12], tmp_path / "a.tif", label=2), LABELS[::-1] == 2)
    soft = np.clip(128 + 100 * (9 - np.hypot(*np.ogrid[-15:15, -15:15])), 0, 255).astype("u1")
    Image.fromarray(soft).save(tmp_path / "b.png")
    np.testing.assert_array_equal(inside([30, 30], tmp_path / "b.png"), soft[::-1] > 127.5)


def test_a_dark_mask_is_refused_with_its_range_by_check_too(tmp_path, capsys):
    tifffile.imwrite(tmp_path / "a.tif", (100 + COUNTS[0, 0, 0]).astype("u2"))
    path = write_config(tmp_path, one_species([20, 18], 20, 1, lattice={"mask": {"file": "a.tif"}}))
    assert main(["check", str(path)]) == 2 and "`range`" in capsys.readouterr().err
    assert main(["check", str(path), "--set", "lattice.mask.range=[0, 200]"]) == 0


@pytest.mark.parametrize(
    ("shape", "size", "words"),
    [([20, 18], 10, None), ([40, 36], 1e-5, None), ([20, 18], 14, "pixel size"), ([20, 20], 10, "stretched")],
)
@pytest.mark.parametrize("form", ["imagej", "ome"])
def test_a_scale_that_does_not_match_is_warned_of(tmp_path, shape, size, words, form):
    notes = {"unit": "um"} if form == "imagej" else {"PhysicalSizeX": 0.5, "PhysicalSizeY": 0.5}
    tifffile.imwrite(
        tmp_path / "a.tif", COUNTS[0, 0, 0].astype("u2"), resolution=(2, 2), metadata=notes, **{form: True}
    )
    run = run_here(one_species(shape, size, 0, initial={"file": tmp_path / "a.tif"}), tmp_path / "run")
    found = [text for text in run.summary["warnings"] if text.startswith("species.u.initial")]
    assert [words in text for text in found] == [True] * bool(words)


def test_check_says_what_it_made_of_a_file_and_which_walls_hold(tmp_path, capsys):
    tifffile.imwrite(tmp_path / "a.tif", np.full((2, 3, 4, 6), 4095, "u2"), imagej=True, metadata={"axes": "ZCYX"})
    config = one_species([6, 4, 2], 3, 1, initial={"file": "a.tif", "channel": 2, "range": [0, 10]})
    assert (
        main(["check", str(write_config(tmp_path, merged(config, lattice={"boundary": {"z": {"value": "t"}}})))]) == 0
    )
    report = capsys.readouterr().out
    assert (
        "6 along x from 0 to 3, 4 along y from 0 to 2, 2 along z from 0 to 1; values from 0.624857 to 0.624857"
        in report
    )
    assert "3 along channel" in report and "65535 is 10" in report and "value t at z_low, z_high" in report


@pytest.mark.parametrize("options", [{"compression": "zlib"}, {}], ids=str)
def test_a_block_reads_only_its_planes(tmp_path, monkeypatch, options):
    tifffile.imwrite(tmp_path / "a.tif", np.ones((50, 8, 8), "u2"), **options)
    planes, upright = [], tiff.upright
    monkeypatch.setattr(tiff, "upright", lambda *arguments: (planes.append(1), upright(*arguments))[1])
    raster = open_file(Source(file=str(tmp_path / "a.tif")), Use("key", "u", (50, 8, 8)))
    resample(raster, Lattice((50, 8, 8), 1, (0, 0, 0), (False,) * 3), Block((20, 0, 0), (5, 8, 8)))
    assert len(planes) == 5


@pytest.mark.parametrize("axes", ["TRYX", "RTYX", "TMYX", "series"])
def test_a_stage_position_must_be_chosen(tmp_path, axes):
    path, stored = tmp_path / "a.tif", COUNTS[:, :, 0].astype("f4")
    if axes == "series":
        with tifffile.TiffWriter(path, ome=True) as writer:
            for one in stored:
                writer.write(one, metadata={"axes": "TYX"})
    else:
        ordered = stored if axes[0] == "R" else stored.swapaxes(0, 1)
        tifffile.imwrite(path, ordered, photometric="minisblack", metadata={"axes": axes})
    np.testing.assert_array_equal(field([20, 18], path, position=2, page=4), stored[1, 3, ::-1])
    for options in ({}, {"position": 3}):
        with pytest.raises(mpird.InputError, match="position"):
            field([20, 18], path, page=2, **options)


def test_a_member_of_an_ome_set_gives_its_own_planes(tmp_path):
    notes = '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06">'
    notes += '<BinaryOnly MetadataFile="all.companion.ome" UUID="urn:uuid:1"/></OME>'
    stored = COUNTS[0, :, 0].astype("f4")
    tifffile.imwrite(tmp_path / "a.ome.tif", stored, description=notes, metadata=None)
    np.testing.assert_array_equal(field([20, 18, 5], tmp_path / "a.ome.tif"), stored[:, ::-1])
