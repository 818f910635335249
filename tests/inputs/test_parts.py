"""Reading part of a file gives the right values, and fetches little else."""

import itertools

import h5py
import numpy as np
import pytest
import tifffile
from PIL import Image

from mpird.auditing.trial import reduced
from mpird.config.schema import Source
from mpird.errors import InputError
from mpird.inputs import opening, stored
from mpird.inputs.findings import Tally
from mpird.inputs.opening import Use, open_file
from mpird.inputs.stored import StoredArray
from mpird.lattice.geometry import Block, Lattice
from mpird.parallel.grid import ProcessGrid
from mpird.space.shapes.levels import Levels, stretches_of
from tests.support import bytes_read, one_species, simulate

VALUES = np.random.default_rng(0).random((24, 96, 192), "f4")
ZYX = {"photometric": "minisblack", "metadata": {"axes": "ZYX"}}


def write_hdf5(path, values, userblock_size=None, **options):
    with h5py.File(path, "w", userblock_size=userblock_size) as file:
        file.create_dataset("u", data=values, **options)


def write_pages(path, values):
    with tifffile.TiffWriter(path) as file:
        for plane in values[:, ::-1]:
            file.write(plane, metadata=None)


FORMS = {
    "plain.npy": np.save,
    "fortran.npy": lambda path, values: np.save(path, np.asfortranarray(values.astype(">f4"))),
    "plain.h5": lambda path, values: write_hdf5(path, values, 512),
    "chunks.h5": lambda path, values: write_hdf5(path, values, chunks=(4, 16, 32)),
    "gzip.h5": lambda path, values: write_hdf5(path, values, chunks=(4, 16, 32), compression="gzip"),
    "plain.tif": lambda path, values: tifffile.imwrite(path, values[:, ::-1], **ZYX),
    "pages.tif": write_pages,
    "tiles.tif": lambda path, values: tifffile.imwrite(path, values[:, ::-1], tile=(16, 48), compression="zlib", **ZYX),
}


def opened(path, shape, is_region=False, **options):
    return open_file(Source(file=str(path), **options), Use("key", "u", shape, is_region=is_region))


@pytest.mark.parametrize("name", FORMS)
def test_passes_over_a_block_fetch_it_once_and_no_other(tmp_path, name):
    FORMS[name](tmp_path / name, VALUES)
    # The first use of a format imports its modules.
    opened(tmp_path / name, VALUES.shape).read((slice(0, 1),) * 3)
    raster, block = opened(tmp_path / name, VALUES.shape), Block((0, 32, 96), (16, 48, 96))
    before = bytes_read()
    for part in (*block.slabs(3000), *block.boxes(20), block):
        np.testing.assert_array_equal(raster.read(part.slices), VALUES[part.slices])
    assert (
        0.8
        < (bytes_read() - before) / (4 * block.cells)
        < (2 if name.startswith(("tiles", "gzip", "chunks")) else 1.01)
    )


def test_a_compressed_chunk_is_unpacked_once_even_if_it_outgrows_what_is_kept(tmp_path, monkeypatch):
    monkeypatch.setattr(stored, "_MOST_BYTES", 1000)
    write_hdf5(tmp_path / "a.h5", VALUES, chunks=VALUES.shape, compression="gzip", compression_opts=1)
    config = one_species(VALUES.shape[::-1], 192, 0, initial={"file": tmp_path / "a.h5"})
    simulate(config)
    before = bytes_read()
    np.testing.assert_array_equal(simulate(config)["u"], VALUES)
    assert bytes_read() - before < 1.5 * VALUES.nbytes


@pytest.mark.parametrize("chunks", [None, (2, 5, 7)])
def test_what_is_kept_is_bounded_and_never_misplaced(monkeypatch, chunks):
    monkeypatch.setattr(stored, "_MOST_BYTES", 4000)
    values, generator = VALUES[:20, :21, :40], np.random.default_rng(1)
    array = StoredArray(values.shape, values.dtype, lambda box: values[box.slices].copy(), chunks)
    for _ in range(200):
        part = tuple(slice(first, first + generator.integers(7)) for first in generator.integers(values.shape))
        np.testing.assert_array_equal(array.read(part), values[part])
        assert sum(held.nbytes for _, held in array._held) < values.nbytes / 3


def test_the_steps_do_not_keep_a_file_in_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(stored, "_BYTES_AFTER_SET_UP", 0)
    np.save(tmp_path / "a.npy", VALUES[0])
    run = simulate(one_species([192, 96], 192, 1, initial={"file": tmp_path / "a.npy"}))
    before = bytes_read()
    run._solver.plan.system.scope.rasters["species.u.initial"].read((slice(None),) * 2)
    assert bytes_read() - before >= VALUES[0].nbytes


@pytest.mark.parametrize("layout", [{}, {"tile": (16, 32)}, {"rowsperstrip": 7, "compression": "lzw"}], ids=str)
@pytest.mark.parametrize("planes", ["contig", "separate"])
def test_part_of_a_turned_colour_tiff(tmp_path, layout, planes):
    colours = (255 * VALUES[:3, :37, :50]).astype("u1")
    for orientation in range(1, 9):
        options = {"photometric": "rgb", "extratags": [(274, "H", 1, orientation)]}
        samples = colours if planes == "separate" else np.moveaxis(colours, 0, -1)
        tifffile.imwrite(tmp_path / "a.tif", samples, planarconfig=planes, **options, **layout)
        exif = Image.Exif()
        exif[274] = orientation
        Image.fromarray(np.moveaxis(colours, 0, -1)).save(tmp_path / "a.png", exif=exif)
        tiff, png = (opened(tmp_path / name, (37, 50)).read(np.s_[5:35, 18:37]) for name in ("a.tif", "a.png"))
        np.testing.assert_array_equal(tiff, png)


def test_a_file_that_is_damaged_in_one_part_names_its_key(tmp_path):
    np.save(tmp_path / "a.npy", VALUES)
    write_hdf5(tmp_path / "a.h5", VALUES[:2], chunks=(1, 96, 192), compression="gzip")
    for name in ("a.npy", "a.h5"):
        raster = opened(tmp_path / name, VALUES.shape)
        with (tmp_path / name).open("r+b") as file:
            file.seek(100_000)
            file.truncate() if name == "a.npy" else file.write(bytes(1000))
        raster.read(np.s_[:1, :, :])
        with pytest.raises(InputError, match=rf"key: .*{name}.* again"):
            raster.read(np.s_[1:2, :, :])
    with pytest.raises(InputError, match="cut short"):
        opened(tmp_path / "a.npy", VALUES.shape)


@pytest.mark.parametrize("counts", [(1, 3, 2), (4, 1, 5), (2, 7, 1)])
@pytest.mark.parametrize("shape", [(9, 11, 13, 3), (11, 13, 3)])
def test_the_ranks_shares_of_a_pass_add_up_to_the_whole(tmp_path, counts, shape):
    values = 60 * (np.random.default_rng(2).random(shape) < [0.9, 0.1, 0]).astype("u1")
    tifffile.imwrite(tmp_path / "a.tif", values, photometric="rgb", metadata={"axes": "ZYXS"[-len(shape) :]})
    lattice = Lattice((8, 30, 10), 1, (0, 0, 0), (False,) * 3)
    blocks = map(ProcessGrid(lattice, counts).block, range(np.prod(counts)))
    shares = [
        {axis: (part.start, part.stop, n) for axis, part, n in zip("zyx", block.slices, lattice.shape, strict=True)}
        for block in blocks
    ]
    colours, labels = opened(tmp_path / "a.tif", lattice.shape, is_region=True).findings
    for finding in (colours, labels):
        whole, summed = (sum(itertools.chain(*map(finding._scan, own)), Tally()) for own in ([{}], shares))
        assert summed.counts == whole.counts and any(whole.counts.values())
        assert summed.distinct.tolist() == whole.distinct.tolist()


def test_a_domain_across_a_periodic_corner_has_the_bits_of_the_whole_file(tmp_path):
    np.save(tmp_path / "a.npy", VALUES[0] > 0.4)
    lattice, raster = Lattice((140, 150), 0.1, (-3, 2), (True, True)), opened(tmp_path / "a.npy", (140, 150))
    corner, whole = (
        Levels(raster, lattice, stretches_of(region, lattice, 8))
        for region in (Block((-9, 135), (20, 25)), lattice.whole)
    )
    cells = np.random.default_rng(3).uniform((-9, 135), (11, 160), (2000, 2)) % lattice.shape
    low, sizes = (lattice.origin + 0.1 * cells).T, np.full(2, 0.4)
    assert corner._values.size < whole._values.size / 2
    np.testing.assert_array_equal(corner.at(low), whole.at(low))
    np.testing.assert_array_equal(corner.bounds(low, low + 0.4, sizes), whole.bounds(low, low + 0.4, sizes))


def test_a_runs_frame_is_found_without_opening_them_all(tmp_path, monkeypatch):
    (tmp_path / "frames").mkdir()
    for number in range(40):
        with h5py.File(tmp_path / "frames" / f"{number:06}.h5", "w") as file:
            file["time"], file["u"] = number / 10, np.full(4, number)
    opens, usual = [], opening.open_to_read
    monkeypatch.setattr(opening, "open_to_read", lambda path: opens.append(path) or usual(path))
    for time, number in ((0, 0), (1.7 + 1e-9, 17), (1.7 - 1e-9, 17), (3.9 + 1e-9, 39)):
        opens.clear()
        raster = open_file(Source(file=str(tmp_path)), Use("key", "u", (4,), time=time))
        assert raster.read((slice(0, 1),)) == number and len(opens) <= 7


def test_a_trial_of_the_step_leaves_a_large_file_alone(tmp_path):
    np.save(tmp_path / "a.npy", VALUES[0])
    plan = simulate(one_species([192, 96], 192, 0.1, initial={"file": tmp_path / "a.npy"}))._solver.plan
    assert reduced(plan, VALUES[0].size) is None and reduced(plan, 100 * VALUES[0].size)
