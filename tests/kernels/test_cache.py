import pytest

from mpird.kernels.native import cache
from tests.support import brusselator, command, fields, merged, outputs, simulate, write_config

pytestmark = pytest.mark.usefixtures("tuned")
COUNTING = """
import sys
from mpird.cli.main import main
from mpird.kernels import kernel
emit = kernel.emit_kernel
kernel.emit_kernel = lambda *arguments: (print("compiling", flush=True), emit(*arguments))
sys.exit(main(sys.argv[1:]))
"""


def test_numbers_and_names_need_no_new_kernel():
    config = brusselator([20, 10])
    first = fields(simulate(config))
    # A time between steps has a kernel of its own.
    simulate(config, 0.05)
    known = set(cache._loaded)
    other = merged(
        config, parameters={"B": 2.5}, lattice={"shape": [31, 9], "spacing": 0.3}, species={"v": {"diffusion": 0.5}}
    )
    renamed = merged(config, parameters={"evil": 1.0}, species={"u": {"reaction": "evil - (B + 1)*u + u^2*v"}})
    simulate(other, 0.1234)
    assert fields(simulate(renamed)).tobytes() == first.tobytes()
    assert set(cache._loaded) == known and not any("evil" in identity for identity in known)


@pytest.mark.launches
def test_one_rank_compiles_and_a_damaged_cache_is_rebuilt(tmp_path):
    config, folder = write_config(tmp_path, brusselator([20, 20])), tmp_path / "cache"

    def compilations(ranks):
        result = command(config, "--overwrite", ranks=ranks, environment={"MPIRD_CACHE": str(folder)}, program=COUNTING)
        assert result.returncode == 0, result.stderr
        return result.stdout.count("compiling")

    kernels = compilations(4)
    assert compilations(1) == 0
    expected = outputs(tmp_path / "case.run")
    for entry in folder.glob("*.code"):
        entry.write_bytes(entry.read_bytes()[:100])
    assert compilations(1) == kernels > 0 and outputs(tmp_path / "case.run") == expected


def test_no_writable_folder_does_not_stop_a_run(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    for name in ("MPIRD_CACHE", "XDG_CACHE_HOME"):
        monkeypatch.setenv(name, str(tmp_path / "file" / "below"))
    monkeypatch.setattr(cache.tempfile, "gettempdir", lambda: str(tmp_path / "file"))
    assert cache.cache_folder() is None
    config = brusselator([8], species={"u": {"reaction": "-0.123456*u", "initial": 1}})
    assert simulate(config)["u"] == pytest.approx((1 - 0.123456 / 96) ** 12)


@pytest.mark.slow
@pytest.mark.skipif("x86_64" not in cache.target()[0], reason="names an x86 processor")
def test_a_processor_with_only_avx2_gives_the_same_bits(tmp_path):
    config = write_config(
        tmp_path, brusselator([37, 9, 8], scheme={"N": 3}, species={"u": {"reaction": "exp(-u) - u"}})
    )
    results = []
    for variables in ({}, {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma"}):
        assert command(config, "--overwrite", environment=variables).returncode == 0
        results.append(outputs(tmp_path / "case.run"))
    assert results[0] == results[1]
