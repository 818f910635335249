"""Run the examples, and write docs/gallery.md with a picture of each. Needs the `plot` extra.

python tools/gallery.py [EXAMPLE …]     redraws these (default: all, in about two minutes)
"""

import contextlib
import io
import itertools
import re
import sys
import tempfile
from pathlib import Path

from PIL import Image

import mpird
from mpird.cli.main import main
from mpird.config.schema import Config, SpeciesSection, Tensor
from mpird.examples import FOLDER
from mpird.studies.plotting.pictures import Scene, draw

DOCS = Path(__file__).parent.parent / "docs"
EXAMPLES = {path.stem: path for path in sorted(FOLDER.glob("*.toml"), key=lambda path: path.stem)}
_PIXELS_AN_INCH = 60
_INTRODUCTION = """# Gallery

Every example that ships with mpird, to find a starting point near your own problem. `mpird init NAME` copies one into
the current folder, where you can edit it. Each picture shows the first species at the end of the run.
`python tools/gallery.py` makes this page.
"""


def shown(value: object) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)


def _transport(name: str, species: SpeciesSection) -> list[str]:
    diffusion, terms = species.diffusion, []
    if isinstance(diffusion, Tensor):
        terms.append(f"∇·(D ∇{name})")
    elif re.fullmatch(r"[\w.]+", shown(diffusion)):
        terms += [f"{shown(diffusion)} ∇²{name}"] * bool(diffusion)
    else:
        terms.append(f"∇·({diffusion} ∇{name})")
    terms += [
        f"∇·({'D_' + other if isinstance(factor, Tensor) else shown(factor)} ∇{other})"
        for other, factor in (species.cross_diffusion or {}).items()
    ]
    return terms + ([f"-∇·(({', '.join(map(shown, species.velocity))}) {name})"] if species.velocity else [])


def _equations(config: Config) -> list[str]:
    lines = []
    for name, species in config.species.items():
        terms = _transport(name, species)
        terms += [shown(species.reaction)] if species.reaction else []
        terms += ["the reactions below"] if config.reactions else []
        terms += [f"{shown(species.noise)} ξ"] if species.noise else []
        change = f"∂{name}/∂t" if species.capacity is None else f"{shown(species.capacity)} ∂{name}/∂t"
        change = change.replace("∂", "d") if species.well_mixed else change
        is_still = species.capacity == 0 or config.scheme.method == "steady"
        lines.append(f"{0 if is_still else change} = {' + '.join(terms).replace('+ -', '- ') or 0}")
        if isinstance(tensor := species.diffusion, Tensor) and tensor.direction:
            fibre = ", ".join(map(shown, tensor.direction))
            lines.append(f"D is {shown(tensor.along)} along ({fibre}), and {shown(tensor.across)} across")
    on_surfaces = [name for name, species in config.species.items() if species.surface is not None]
    lines += [f"on the surface, with ∇ along it: {', '.join(on_surfaces)}"] * bool(on_surfaces)
    lines += [f"from {getattr(one, 'from')} to {one.to}: {one.flux}" for one in config.membranes or ()]
    for reaction in config.reactions or ():
        rates = " and ".join(shown(rate) for rate in (reaction.rate, reaction.reverse_rate) if rate is not None)
        lines.append(f"{reaction.equation}, at {rates}")
    numbers = [f"{name} = {value:g}" for name, value in config.parameters.items() if isinstance(value, float)]
    return [*lines, ", ".join(numbers)] if numbers else lines


def _section(name: str, path: Path) -> str:
    header = itertools.takewhile(lambda line: line.startswith("#"), path.read_text(encoding="utf-8").splitlines())
    title, *others = header
    commands = [f"mpird init {name}", *(line[4:] for line in others if line.startswith("#   "))]
    blocks = ("\n".join(["```text", *lines, "```"]) for lines in (_equations(mpird.load(path)), commands))
    return "\n\n".join([f"## {name}", title[2:], f"![{name}](gallery/{name}.png)", *blocks]) + "\n"


def page() -> str:
    return "\n".join([_INTRODUCTION, *(_section(name, path) for name, path in EXAMPLES.items())])


def _picture(name: str) -> Image.Image:
    """Run an example in the current folder."""
    main(["init", name])
    config = mpird.load(f"{name}.toml")
    if config.fit:
        mpird.fit(config, quiet=True)
        picture = Image.open(f"{name}.run/fit.png")
        return picture.resize([round(side * _PIXELS_AN_INCH / 110) for side in picture.size], Image.Resampling.LANCZOS)
    run, file = mpird.run(config, quiet=True), io.BytesIO()
    draw(Scene(run, [run.species[0]]), len(run.times) - 1).savefig(file, dpi=_PIXELS_AN_INCH)
    return Image.open(file)


if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - EXAMPLES.keys():
        sys.exit(f"no example {', '.join(unknown)}: choose from {', '.join(EXAMPLES)}")
    (DOCS / "gallery").mkdir(exist_ok=True)
    for example in sys.argv[1:] or EXAMPLES:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            # A palette keeps the repository small.
            small = _picture(example).convert("RGB").quantize(128, dither=Image.Dither.NONE)
            small.save(DOCS.resolve() / "gallery" / f"{example}.png", optimize=True)
    (DOCS / "gallery.md").write_text(page(), encoding="utf-8")
