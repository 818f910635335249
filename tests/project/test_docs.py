"""The docs' configs and commands run, and the reference lists exactly the schema's keys."""

import ast
import re
import shlex

import pytest

import mpird
from mpird.cli.main import COMMANDS, main
from mpird.config import schema
from mpird.config.loading import MODELS
from mpird.expressions.parser import FUNCTIONS
from tests.support import ROOT
from tools import gallery

PAGES = {path.name: path for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}
SECTIONS = {
    "species": schema.SpeciesSection,
    "tensor": schema.Tensor,
    "membranes": schema.Membrane,
    "maps": schema.MapSection,
    "reactions": schema.Reaction,
    "holds": schema.Hold,
    "stimuli": schema.Stimulus,
    "sources": schema.PointSource,
    "lattice": schema.LatticeSection,
    "time": schema.TimeSection,
    "scheme": schema.SchemeSection,
    "output": schema.OutputSection,
    "series": schema.SeriesSection,
    "checkpoint": schema.CheckpointSection,
    "fit": schema.FitSection,
    "fit.data": schema.DataSection,
    "boundary": schema.Faces,
    "file": schema.Source,
}


def text(page):
    return PAGES[page].read_text(encoding="utf-8")


def test_the_reference_has_exactly_the_schemas_keys():
    first_cells = re.findall(r"^\| (`.*?) \|", text("config.md").split("## Built-in")[0], re.MULTILINE)
    documented = {key for cell in first_cells for key in re.findall(r"`([a-z]+(?:\.\w+)*)`", cell)}
    keys = {f"{name}.{key}" for name, section in SECTIONS.items() for key in section.model_fields}
    assert documented == (keys | {"model", *schema.Config.model_fields}) - SECTIONS.keys()


def test_the_docs_name_every_function_model_command_and_public_name():
    assert set(re.search(r"\| functions \| `(.*)`", text("config.md"))[1].split()) == FUNCTIONS.keys() - {"where"}
    assert all(f"`{path.stem}`" in text("config.md") for path in MODELS.glob("*.toml"))
    assert all(f"`{name}" in text("commands.md") for name in COMMANDS)
    assert all(f"`{name}" in text("python.md") and getattr(mpird, name) for name in mpird.__all__)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", ["README.md", "tutorial.md", "config.md", "python.md", "shapes.md", "transport.md", "solving.md"]
)
def test_what_a_page_shows_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for before, kind, body in re.findall(r"(.*?)```(\w+)\n(.*?)```", text(page), re.DOTALL):
        files = re.findall(r"as `(\w+\.\w+)`", before)
        if kind == "python":
            exec(body, names)
        elif files:
            (tmp_path / files[-1]).write_text(body)
        elif kind == "toml":
            (tmp_path / "shown.toml").write_text(body)
            assert main(["shown.toml"]) == 0
        else:
            for words in (shlex.split(line, comments=True) for line in body.splitlines() if "mpird " in line):
                assert main(words[words.index("mpird") + 1 :]) == 0
    assert list(tmp_path.glob("*.run/frames/000001.h5"))


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\(([^)#]+)", text(page)):
        assert (PAGES[page].parent / target).exists(), target


def test_imports_run_as_the_architecture_page_says():
    rows = re.findall(r"^\| (`.*?) \|", text("architecture.md").split("## Glossary")[0], re.MULTILINE)
    order = [name for row in rows for name in re.findall(r"`(\w+)`", row)]
    for path in (ROOT / "mpird").rglob("[!_]*.py"):
        own = path.relative_to(ROOT / "mpird").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                top, *inner = ".".join([*filter(None, [getattr(node, "module", None)]), node.names[0].name]).split(".")
                assert top != "mpird" or order.index(inner[0]) <= order.index(own), path
                assert top not in ("numba", "llvmlite") or own == "kernels", path


def test_the_gallery_shows_the_examples_as_they_are():
    assert text("gallery.md") == gallery.page(), "run tools/gallery.py"


def test_the_files_that_the_architecture_page_names_exist():
    for name in re.findall(r"`(\w+/[a-z/]+\.py)`", text("architecture.md")):
        assert (ROOT / "mpird" / name).exists() or (ROOT / name).exists(), name
