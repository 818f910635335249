import tomllib

import pytest

import mpird
from mpird.cli.main import main
from mpird.config.loading import parse_assignments, to_text
from tests.support import brusselator, write_config

TEXT = """\
# Température: 25 °C, µm
seed = 4
[parameters]
A = 1.5
a = 2
[species.U]
diffusion = "A/a"
boundary = { x_low = { value = 1 } }
[lattice]
shape = [8, 4]
spacing = 0.5
boundary = { y = "periodic" }
[time]
end = 1
[scheme]
method = "strang"
N = 1
"""
SHOUTED = {
    word: word.upper()
    for word in ("seed", "parameters", "species", "diffusion", "x_low", "value", "periodic", "strang")
}


def load_bytes(folder, raw):
    (folder / "case.toml").write_bytes(raw)
    return mpird.load(folder / "case.toml")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(tmp_path, encoding, newline):
    assert load_bytes(tmp_path, TEXT.replace("\n", newline).encode(encoding)) == load_bytes(tmp_path, TEXT.encode())


def test_keys_and_choices_take_any_case_and_names_keep_theirs(tmp_path):
    text = TEXT.replace("N = 1", "n = 1").replace("[time]", "[Time]")
    for word, shouted in SHOUTED.items():
        text = text.replace(word, shouted)
    config = load_bytes(tmp_path, text.encode())
    assert config == load_bytes(tmp_path, TEXT.encode())
    assert config.parameters == {"A": 1.5, "a": 2} and list(config.species) == ["U"]


def test_the_effective_config_has_its_defaults_and_loads_as_itself(tmp_path):
    config = load_bytes(tmp_path, TEXT.encode())
    table = tomllib.loads(to_text(config))
    assert mpird.load(table) == config
    assert table["scheme"]["stencil"] == "product" and table["checkpoint"] == {"every": "15min", "keep": 2}
    assert table["output"]["directory"] == str(tmp_path / "case.run")


def test_overrides_beat_the_file_which_beats_the_model():
    base = {"model": "Brusselator", "parameters": {"B": 3}, "lattice": {"shape": 8, "size": 4}, "time": {"end": 1}}
    words = [
        "parameters.A=2",
        "TIME.steps=5",
        "lattice.spacing=1/4",
        "species.u.initial=1 + x",
        "lattice.boundary=periodic",
    ]
    config = mpird.load(base, parse_assignments(words))
    assert [config.parameters[name] for name in ("A", "B", "k1")] == [2, 3, 1]
    assert (config.time.end, config.time.steps, config.lattice.size, config.lattice.spacing) == (None, 5, None, "1/4")
    assert config.species["u"].initial == "1 + x" and config.species["u"].diffusion == "Du"


def test_overrides_reach_into_lists_and_single_faces():
    base = brusselator([8, 8], lattice={"boundary": "periodic"}, stimuli=[{"species": "u", "add": 1, "times": 1}])
    config = mpird.load(base, {"stimuli[1].add": 2, "lattice.boundary.x": "zero-flux"})
    assert config.stimuli[0].add == 2 and (config.lattice.boundary.x, config.lattice.boundary.y) == (
        "zero-flux",
        "periodic",
    )


MISTAKES = [
    ("lattice.spaceing=1", "lattice.spaceing: unknown key. Did you mean 'spacing'"),
    ("time.dt=1", "Did you mean 'step'"),
    ("lattice.method='euler'", "belongs under [scheme]"),
    ("scheme.method=strong", "Did you mean 'strang'"),
    ("model=bruselator", "Did you mean 'brusselator'"),
    ("parameters.b=1", "Did you mean 'B'"),
    ("scheme.N=2", "scheme.N: N = 2 is even"),
    ("scheme.N=9", "up to N = 7"),
    ("scheme.N=true", "scheme.N: must be a whole number"),
    ("scheme.gamma=0.31", "γ* = 0.3"),
    ("time.step=1", "time.step: γ = D Δt/Δx² = 16 is unstable"),
    ("scheme={stencil='classic',gamma=0.26}", "γ* = 0.25"),
    ("scheme={stencil='classic',N=3}", "classic stencil has N = 1"),
    ("scheme={method='lawson',kinetics='implicit'}", "scheme.kinetics: cannot be combined with lawson"),
    ("time.end=-1", "time.end"),
    ("time.end=nan", "time.end: must be finite"),
    ("time.end=1e300", "steps"),
    ("time=3", "time: must be a table"),
    ("lattice.shape=[]", "one to three"),
    ("lattice.shape=[4,0]", "lattice.shape[2]: must be at least 1"),
    ("lattice.shape=[4.5,4]", "whole number"),
    ("lattice.shape=[10000000,10000000]", "of memory on a node"),
    ("lattice.size=[4,5,6]", "needs 2 value"),
    ("lattice.origin=[0]", "`origin` needs 2"),
    ("lattice.spacing=0", "lattice.spacing: must be positive"),
    ("lattice.spacing=x", "cannot depend on position"),
    ("lattice.process_grid=[2,1]", "Run on 2"),
    ("lattice.boundary.z='periodic'", "no z axis"),
    ("lattice.boundary.x_low='periodic'", "whole axis"),
    ("species.u.boundary='periodic'", "all species"),
    ("lattice.boundary.x={value=1,flux=1}", "not both"),
    ("lattice.boundary.x={value='u'}", "cannot depend on a species"),
    ("lattice.mask=x < -1", "false in every cell"),
    ("species.u.diffusion=-1", "cannot be negative"),
    ("species.u.diffusion=x - 1", "cannot be negative"),
    ("species.u.diffusion=t - 1", "cannot be negative"),
    ("species.u.reaction=A - w", "species.u.reaction: 'w' is not"),
    ("species.u.reaction=z", "has 2 axis"),
    ("species.u.initial=1/(ix - 3)", "(cell [3, 0])"),
    ("species.u.initial=a.npy", '{ file = "a.npy" }'),
    ("species.u.initial={file='none.npy'}", "there is no file"),
    ("species.t.diffusion=1", "reserved"),
    ("species.A.diffusion=1", "a parameter too"),
    ("parameters={A='B',B='A'}", "circle"),
    ("parameters.A=1/0", "parameters.A: comes to inf"),
    ("reactions=[{equation='u + v',rate=1}]", "one arrow"),
    ("reactions=[{equation='u <-> v',rate=1}]", "reverse_rate"),
    ("reactions=[{equation='u -> V',rate=1}]", "Did you mean 'v'"),
    ("reactions={equation='u -> v',rate=1}", "[[reactions]]"),
    ("stimuli=[{species='u',times=[1]}]", "needs `set` or `add`"),
    ("holds=[{species='w',region=1,value=1}]", "holds[1].species"),
    ("output.every=0", "output.every: must be positive"),
    ("output.every=1e-9", "limit is 1000000"),
    ("output.every=1e-320", "limit is 1000000"),
    ("stimuli=[{species='u',add=1,every=1e-320}]", "stimuli[1].every"),
    ("output.slice.x=99", "outside the lattice"),
    ("output.species=['w']", "output.species"),
    ("series.probes.a=[1]", "needs 2 coordinate"),
    ("checkpoint.every=soon", "checkpoint.every"),
    ("nonsense", "key=value"),
]


@pytest.mark.parametrize(("assignment", "words"), MISTAKES)
def test_a_mistake_gets_one_message_and_nothing_is_written(tmp_path, capsys, assignment, words):
    path = write_config(tmp_path, brusselator([8, 8]))
    assert main([str(path), "--set", assignment]) == 2
    message = capsys.readouterr().err
    assert words in message and message.count("mpird: ") == 1
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"scheme": {"N": 3}, "lattice": {"mask": "x > 1"}}, "lattice.mask.*N = 1"),
        ({"scheme": {"N": 3}, "species": {"v": {"diffusion": "1 + x"}}}, "species.v.diffusion.*N = 1"),
        ({"scheme": {"method": "strang"}, "species": {"v": {"noise": 1}}}, 'species.v.noise.*"euler"'),
        ({"scheme": {"method": "lawson"}, "lattice": {"boundary": {"x": {"value": 1}}}}, 'boundary.x.*"strang"'),
        ({"scheme": {"method": "lawson"}, "holds": [{"species": "u", "region": 1, "value": 1}]}, 'holds.*"strang"'),
        ({"species": {"v": {"diffusion": 0, "boundary": {"x": {"flux": 1}}}}}, "does not diffuse"),
    ],
)
def test_combinations_are_refused_by_name(changes, words):
    with pytest.raises(mpird.InputError, match=words):
        mpird.Simulation(brusselator([8, 8], **changes))


@pytest.mark.parametrize(
    ("raw", "words"),
    [
        (b"[time]\nend = 1/6\n", "go in quotes"),
        (b"[time]\nend = 1,5\n", "takes a point"),
        ("model = “frap”".encode(), "straight quotes"),
        (b"\x89HDF\r\n\x1a\n\0\0\x81\x8d\xff", "not"),
        (b"#" * (2**20 + 1), "1 MiB"),
        (b"a = " + b"[" * 5000, "nested"),
        (b"", "species: is missing"),
        (b"[time]\nend = 1\nEND = 2\n", "twice"),
    ],
    ids=lambda item: str(item[:12]),
)
def test_files_that_are_no_config(tmp_path, raw, words):
    with pytest.raises(mpird.InputError, match=words):
        load_bytes(tmp_path, raw)
