"""The Python page on two ranks, the notebook, what Jupyter shows, and the package's types."""

import base64
import io
import json
import re
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from PIL import Image

import mpird
from mpird.parallel.world import Alone
from mpird.simulation import notebook
from tests.support import ROOT, brusselator, command, one_species, run_here, simulate, tool


@pytest.mark.launches
def test_the_page_runs_on_two_ranks(tmp_path):
    blocks = re.findall(r"```(\w+)\n(.*?)```", (ROOT / "docs/python.md").read_text(encoding="utf-8"), re.DOTALL)
    (tmp_path / "decay.xml").write_text(dict(blocks)["xml"])
    script = "\n".join(body for kind, body in blocks if kind == "python")
    result = command(program=f"{script}\nprint('block', simulation['S'].shape)", ranks=2, cwd=tmp_path, timeout=120)
    assert (result.returncode, result.stderr, result.stdout.count("(4,)")) == (0, "", 2)


@pytest.mark.slow
def test_the_notebook_finds_the_diffusion_coefficient(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for cell in json.loads((ROOT / "docs/picture-to-diffusion.ipynb").read_text(encoding="utf-8"))["cells"]:
        exec("".join(cell["source"]) if cell["cell_type"] == "code" else "", names)
    assert names["diffusion"] == pytest.approx(1.5, rel=0.03)
    assert np.nanstd(names["left"]) == pytest.approx(1000**-0.5, rel=0.1)


def test_a_card_draws_the_field_with_y_upwards_and_nothing_outside():
    simulation = mpird.Simulation(one_species([8, 6, 3], 8, 1, None, {"mask": "x > 1"}, initial="y + 10*iz"), Alone())
    card = simulation._repr_html_()
    pixels = np.array(Image.open(io.BytesIO(base64.b64decode(re.search('base64,(.*?)"', card)[1]))), int)
    assert "10.5 to 15.5" in card and "8 × 6 × 3 cells" in card and "8 × 6 × 3" in repr(simulation)
    assert pixels.shape == (6, 8, 4) and not pixels[:, 0, 3].any() and pixels[:, 1:, 3].all()
    assert (np.diff(pixels[:, 4, 1]) < 0).all()


@pytest.mark.parametrize("shape", [[1], [9], [9, 1], [700, 3]])
def test_a_runs_card_keeps_names_as_text(shape, tmp_path):
    config = brusselator(shape, parameters={"unused": 1}, time={"steps": 2})
    run = run_here(config, tmp_path / "<script>alert(1)")
    card = run._repr_html_()
    assert "<script" not in card and "&lt;script&gt;alert(1)" in card
    assert "finished" in card and "parameters.unused is used nowhere" in card and card.count("<b>v</b>: 2.") == 1


def test_long_work_shows_a_bar_and_gives_the_same_bits(tmp_path, monkeypatch):
    config, shown = brusselator([9], time={"steps": 900}), []

    def display(forms, **_):
        shown.append(forms["text/html"])
        return SimpleNamespace(update=display)

    expected, shell = simulate(config)["u"], SimpleNamespace(kernel=None)
    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell))
    monkeypatch.setitem(sys.modules, "IPython.display", SimpleNamespace(display=display))
    monkeypatch.setattr(notebook, "_SECONDS_TO_SHOW", 1e9)
    assert np.array_equal(simulate(config)["u"], expected) and not shown
    monkeypatch.setattr(notebook, "_SECONDS_TO_SHOW", 0)
    monkeypatch.setattr(notebook, "_SECONDS_TO_REDRAW", 0)
    for work in (simulate, lambda one: mpird.run(one | {"output": {"directory": tmp_path}}, Alone())):
        shown.clear()
        work(config)
        shares = [float(re.search('<progress value="(.*?)"', text)[1]) for text in shown[:-1]]
        assert len(shares) > 1 and shares == sorted(shares) and 0 <= shares[0] < shares[-1] <= 1 and shown[-1] == ""


def test_the_wheel_has_the_types():
    from hatchling.builders.wheel import WheelBuilder

    assert "mpird/py.typed" in {file.distribution_path for file in WheelBuilder(str(ROOT)).recurse_included_files()}
    typed = re.findall(r"^    from mpird\.(\S+) import (\w+)$", (ROOT / "mpird/__init__.py").read_text(), re.MULTILINE)
    assert {name: home for home, name in typed} == mpird._HOMES


@pytest.mark.launches
def test_importing_the_package_loads_nothing_heavy():
    result = tool("-c", "import sys, mpird; print({'numpy', 'mpi4py', 'pydantic', 'IPython'} & sys.modules.keys())")
    assert result.stdout == "set()\n"
