"""A measurement that may be of another beat than the last says so."""

import numpy as np
import pytest

from mpird.cli.main import main
from mpird.studies.measuring.beats import mixed_beats
from tests.support import run_here


@pytest.mark.parametrize(("pause", "words"), [(200, "t = 200 gave no beat"), (290, "mixes beats"), (400, "")])
def test_a_premature_beat_that_is_blocked(tmp_path, capsys, pause, words):
    config = {
        "model": "mitchell-schaeffer",
        "parameters": {"stimulus": f"0.4*(x < 1)*(t < 2 or {pause} < t < {pause + 2})"},
        "lattice": {"shape": [100], "size": [10]},
        "time": {"end": 800},
        "scheme": {"kinetics": "rush-larsen"},
        "series": {"every": 1, "probes": {"far": [8]}},
        "maps": {
            "up": {"species": "V", "rises_through": 0.5, "last": True},
            "down": {"species": "V", "falls_through": 0.1, "last": True},
        },
    }
    assert (run_here(config, tmp_path).maps["up"][-1] < pause) == bool(words)
    for asked in ("velocity", "velocity --direction 1", "apd", "apd --at 8", "apd --probe far"):
        capsys.readouterr()
        assert main(["measure", str(tmp_path), *asked.split()]) == 0
        said = capsys.readouterr().err
        assert bool(said) == bool(words) and (words in said or "gave no beat that was over at far" in said), asked


def test_one_wave_is_not_taken_for_two():
    y, x = np.mgrid[-20:20, -20:20] + 0.5
    ring = np.where(np.hypot(x, y) > 8, 1000 + 40 * np.arctan2(y, x), np.nan)
    scar = np.cumsum(np.where(np.abs(x) < 3, 30.0, 1.0), axis=1)
    islands = np.where(np.abs(x) > 2, x + 500 * (x > 0), np.nan)
    assert [mixed_beats(times, "up") for times in (ring, scar, islands, 5 + 0 * x)] == [None] * 4
    assert "mixes beats" in mixed_beats(np.hypot(x, y) + 300 * (np.hypot(x, y) < 2), "up")
