"""A sweep's folder holds one model, whichever grids have been run in it."""

import pytest

import mpird
from mpird.parallel.world import Alone
from tests.support import one_species


def test_new_values_do_not_hide_changed_physics(tmp_path, capsys):
    def sweep(initial, values, **options):
        config = one_species([4], 1, 0.02, reaction="-k*u", initial=initial)
        config |= {"parameters": {"k": 1}, "output": {"directory": tmp_path / "own.run"}}
        mpird.sweep(config, {"k": values}, Alone(), quiet=True, **options)
        return sorted(path.name for path in (tmp_path / "own.sweep").glob("*.run"))

    sweep(1, [1])
    with pytest.raises(mpird.InputError, match=r"different model.*\n.*species.u.initial: was 1.0, is now 2.0"):
        sweep(2, [3])
    assert sweep(1, [2]) == ["k=1.run", "k=2.run"]
    assert "sweep.csv leaves out 1 earlier case(s)" in capsys.readouterr().err
    assert sweep(2, [3], overwrite=True) == ["k=3.run"]
    assert sweep(1, [3], overwrite=True) == ["k=3.run"]
