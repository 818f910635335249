"""An imported file is only data, and a model file is a part of the config."""

import sys
import tomllib

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import mpird
from mpird.cli.main import main
from tests.studies.importing.sources import MATH, config_of, equations, growing, listed

DECAY = '[parameters]\nk = 1.0\n[species.u]\nreaction = "-k*u"\ninitial = 1\n'
CONFIG = 'model = "models/decay.toml"\n[lattice]\nshape = [2]\nspacing = 1\n[time]\nstep = 0.001\nend = 0.01\n'


def test_names_and_notes_stay_in_comments(imported):
    attack = "a&#10;[species.evil]&#13;seed = 1&#x85;&#x2028;&#x7f;&#x9b; \\"
    named = listed("Parameters", f'<parameter id="p" name="{attack}" value="1" constant="true"/>')
    notes = f'<notes><p xmlns="http://www.w3.org/1999/xhtml">{attack}</p></notes>'
    model = imported(growing("p", named, model=f'name="{attack}"').replace("<listOfComp", f"{notes}<listOfComp", 1))
    text = model.read_text(encoding="utf-8")
    assert text.count("[species.evil]") == 3 and text.replace("\n", "").isprintable()
    table = tomllib.loads(text)
    assert table.keys() == {"scheme", "parameters", "species"} and table["species"].keys() == {"S"}


def test_an_entity_is_not_opened(refusal, tmp_path):
    (tmp_path / "private.txt").write_text("private words")
    text = f'<!DOCTYPE sbml [<!ENTITY e SYSTEM "{tmp_path}/private.txt">]>' + growing("1", "<notes>&e;</notes>")
    for encoding in ("utf-8", "utf-16"):
        assert "DOCTYPE" in refusal(text.encode(encoding))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "windows-1252"])
def test_encodings(encoding, imported):
    text = f'\n<?xml version="1.0" encoding="{encoding.removesuffix("-sig")}"?>' + growing("2", model='name="Dilão"')
    model = imported(text.encode(encoding))
    assert equations(model)[1]() == {"S": 2} and "Dilão" in model.read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "not valid XML"),
        (b"\xff\xfe\x00\xd8\x00", "not text"),
        (b"PK\3\4", "archive"),
        (b"<!DOCTYPE html><html>", "web page"),
        (b"<sedML/>", "neither CellML nor SBML"),
        (b"<sbml/>", "not valid SBML"),
        (b"<a>" * 1000, "nested deeper"),
    ],
)
def test_what_is_not_a_model(content, cause, refusal):
    pytest.importorskip("libsbml")
    assert cause in refusal(content)


@pytest.mark.parametrize(("depth", "width", "cause"), [(390, 1, "nested"), (1, 100_000, "operands")])
def test_equations_beyond_the_limits(depth, width, cause, refusal):
    body = "<apply><abs/>" * depth + f"<apply><plus/>{'<ci>S</ci>' * width}</apply>" + "</apply>" * depth
    assert cause in refusal(growing(f"<math {MATH}>{body}</math>"))


def test_a_missing_library_is_named(refusal, monkeypatch):
    text = growing("1")
    monkeypatch.setitem(sys.modules, "libsbml", None)
    assert "pip install python-libsbml" in refusal(text)


def test_an_output_is_replaced_only_when_asked(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "cell.xml").write_text(growing("1"))
    (tmp_path / "cell.toml").write_text("edited")
    assert main(["import", "cell.xml"]) == 2 and "--overwrite" in capsys.readouterr().err
    assert (tmp_path / "cell.toml").read_text() == "edited"
    assert main(["import", "cell.xml", "--overwrite"]) == 0
    assert equations("cell.toml")[1]() == {"S": 1}


@pytest.fixture
def config(tmp_path):
    (tmp_path / "models").mkdir()
    (tmp_path / "models/decay.toml").write_text(DECAY)
    (tmp_path / "case.toml").write_text(CONFIG)
    return tmp_path / "case.toml"


def test_paths_start_from_the_file_that_names_them(config, tmp_path):
    (tmp_path / "models/other.toml").write_text('[species.v]\ninitial = { file = "start.npy" }\n')
    assert mpird.load(config, {"parameters.k": 3}).parameters == {"k": 3}
    other = mpird.load(config, {"model": "models/other.toml"})
    assert other.species["v"].initial.file == str(tmp_path / "models/start.npy")


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("absent.toml", None, "there is no file"),
        ("cell.cellml", "", "mpird import"),
        ("a.toml", 'model = "a.toml"', "names a `model` itself"),
        ("a.toml", "[species.u]\nreacton = 1", "a.toml: species.u.reacton"),
    ],
)
def test_bad_model_files(name, content, cause, config):
    if content is not None:
        config.with_name(name).write_text(content)
    with pytest.raises(mpird.InputError, match=cause):
        mpird.load(config, {"model": name})


@pytest.mark.parametrize(
    ("changes", "method"),
    [
        ({}, "adaptive"),
        ({"scheme.tolerance": 1e-6}, "adaptive"),
        ({"scheme.method": "strang"}, "strang"),
        ({"scheme.kinetics": "implicit"}, "euler"),
        ({"time.steps": 5}, "euler"),
    ],
)
def test_a_models_method_gives_way_to_the_configs_choice_of_steps(changes, method, imported):
    assert mpird.load(config_of(imported(growing("1"))), changes).scheme.method == method


@pytest.mark.slow
def test_a_changed_model_is_another_run(config, tmp_path, capsys):
    model = tmp_path / "models/decay.toml"
    assert main([str(config)]) == 0
    model.write_text(f"# Only a comment is new.\n{DECAY}")
    assert main([str(config), "--set", "time.end=0.02"]) == 0
    model.write_text(DECAY.replace("-k*u", "-k*u^2"))
    assert main([str(config), "--set", "time.end=0.03"]) == 2
    assert "species.u.reaction: was -k*u, is now -k*u^2" in capsys.readouterr().err
    model.unlink()
    assert main([str(tmp_path / "case.run/config.toml"), "--set", "time.end=0.03"]) == 0
    assert mpird.open_run(tmp_path / "case.run")["u"][-1][0] == pytest.approx(np.exp(-0.03), rel=1e-4)


@pytest.mark.slow
def test_mitchell_schaeffer_against_scipy():
    def rates(t, values):
        v, h = values
        return [h * v * v * (1 - v) / 0.3 - v / 6 + 0.2 * (t < 1), (1 - h) / 120 if v < 0.13 else -h / 150]

    times = np.arange(0.0, 500, 5)
    expected = solve_ivp(rates, (0, 500), [0, 1], "LSODA", times, rtol=1e-10, atol=1e-12).y
    more = {"parameters": {"stimulus": "0.2*(t < 1)"}, "scheme": {"method": "adaptive", "tolerance": 1e-7}}
    with mpird.Simulation(config_of("mitchell-schaeffer", 500, **more)) as simulation:
        got = [[simulation.advance(time)[name][0] for name in "Vh"] for time in times]
    assert expected[0].max() > 0.9 > 0.01 > expected[0, -1]
    np.testing.assert_allclose(np.transpose(got), expected, atol=1e-4)
