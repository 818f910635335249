"""What the cells cannot show is warned of, by its key, and what they can is not."""

import json

import pytest

from mpird.cli.main import main
from tests.support import merged, one_species, run_here, write_config

SPIKE = "exp(-((x - 3.317)/1e-3)^2)/(1e-3*sqrt(pi))"


def warnings(config, tmp_path, capsys):
    """Those of a run, which must be those of `check` too."""
    found = [text for text in run_here(config, tmp_path / "run").summary["warnings"] if "MPI" not in text]
    capsys.readouterr()
    assert main(["check", str(write_config(tmp_path, config))]) == 0
    assert [line[13:] for line in capsys.readouterr().out.splitlines() if line.startswith("warning")] == found
    return found


@pytest.mark.parametrize("shape", [[50], [50, 20]], ids=len)
@pytest.mark.parametrize(
    ("changes", "key"),
    [
        ({"species": {"u": {"reaction": f"{SPIKE} - 0.5*u"}}}, "species.u.reaction"),
        ({"species": {"u": {"initial": f"1000*(1 + cos(x)) + {SPIKE}"}}}, "species.u.initial"),
        ({"species": {"u": {"initial": "exp(-((x - 3.3)/0.01)^2)"}}}, "species.u.initial"),
        ({"species": {"u": {"diffusion": "where(abs(x - 5) < 0.02, 1e-3, 1)"}}}, "species.u.diffusion"),
        ({"lattice": {"mask": "x < 5 or x > 5.03"}}, "lattice.mask"),
        ({"stimuli": [{"species": "u", "region": "abs(x - 3.3) < 0.01", "add": 1, "times": 0}]}, "stimuli[1].region"),
        ({"holds": [{"species": "u", "region": "abs(x - 3.2) < 0.01", "value": 1}]}, "holds[1].region"),
        ({"species": {"u": {"initial": "exp(-((x - 3.317)/0.2)^2) + (x > 6.07) + sin(5*x)^2"}}}, None),
        ({"species": {"u": {"diffusion": "1 + 0.5*tanh((x - 5)/1e-3)"}}}, None),
    ],
)
def test_a_feature_narrower_than_a_cell(tmp_path, capsys, shape, changes, key):
    found = warnings(merged(one_species(shape, 10, 0), **changes), tmp_path, capsys)
    assert [text.split()[0] for text in found] == [key] * bool(key)


@pytest.mark.parametrize(("radius", "warns"), [(0.03, True), (1.0, False)])
def test_a_small_spot_in_3d(tmp_path, capsys, radius, warns):
    spot = f"(x - 1.3)^2 + (y - 2.1)^2 + (z - 1.7)^2 < {radius}^2"
    assert len(warnings(one_species([20] * 3, 4, 0, initial=spot), tmp_path, capsys)) == warns


def test_verify_gives_no_estimate_for_what_no_lattice_sees(tmp_path, capsys):
    path = write_config(tmp_path, one_species([50], 10, 2, reaction=f"{SPIKE} - 0.5*u", initial="1 + cos(pi*x/10)"))
    assert main(["verify", str(path), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["obstacle"].startswith("species.u.reaction has a feature too narrow")


@pytest.mark.parametrize(("radius", "warns"), [(1, True), (1.3, False)])
def test_a_wall_that_the_mask_does_not_reach(tmp_path, capsys, radius, warns):
    lattice = {"origin": [-1.2, -1.2], "mask": f"hypot(x, y) < {radius}", "boundary": {"value": 1}}
    found = warnings(one_species([24, 24], 2.4, 0.1, lattice=lattice), tmp_path, capsys)
    assert [text.startswith("lattice.boundary acts on no cell") for text in found] == [True] * warns
