"""The report: one HTML file with its pictures inside, and the same claims as JSON."""

import base64
import dataclasses
import html
import io
import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mpird.version import __version__

_STYLE = (
    "body{font:16px/1.5 sans-serif;max-width:70em;margin:2em auto;padding:0 1em}img{max-width:100%}"
    "table{border-collapse:collapse}td,th{padding:.15em .9em;border-bottom:1px solid #ccc;text-align:left}"
    ".differs{background:#fde8d0}"
)


@dataclass(frozen=True)
class Claim:
    what: str
    paper: float
    measured: float
    holds: bool


def equal(what: str, paper: float, measured: float, within: float) -> Claim:
    return Claim(what, paper, float(measured), bool(abs(measured - paper) <= within))


def at_most(what: str, paper: float, measured: float) -> Claim:
    return Claim(f"{what} (at most)", paper, float(measured), bool(measured <= paper))


@dataclass(frozen=True)
class Section:
    title: str
    text: str
    claims: Sequence[Claim] = field(default_factory=tuple)
    figure: Any = None


def _section_html(section: Section) -> str:
    parts = [f"<h2>{html.escape(section.title)}</h2><p>{html.escape(section.text)}</p>"]
    if section.figure:
        picture = io.BytesIO()
        section.figure.savefig(picture, format="png")
        parts.append(
            f'<img alt="{section.title}" src="data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}">'
        )
    rows = [
        f'<tr class="{"holds" if c.holds else "differs"}"><td>{html.escape(c.what)}'
        f"<td>{c.paper:.7g}<td>{c.measured:.7g}<td>{'holds' if c.holds else 'differs'}"
        for c in section.claims
    ]
    if rows:
        parts.append("<table><tr><th>claim<th>the paper<th>measured<th>\n" + "\n".join(rows) + "</table>")
    return "\n".join(parts)


def write_report(folder: Path, sections: Sequence[Section], quick: bool) -> Path:
    sizes = "Lattices are smaller and times shorter than the paper's (--quick)." if quick else "Sizes are the paper's."
    page = [
        '<!doctype html><html lang="en"><meta charset="utf-8"><title>The paper, recomputed</title>',
        f"<style>{_STYLE}</style>",
        "<h1>The paper, recomputed</h1><p>R. Dilão and J. Sainhas, <i>Validation and Calibration of Models for "
        "Reaction-Diffusion Systems</i>. Every measured value and picture here is from mpird "
        f"{__version__}. {sizes}</p>",
        *map(_section_html, sections),
    ]
    claims = {section.title: [dataclasses.asdict(claim) for claim in section.claims] for section in sections}
    (folder / "claims.json").write_text(json.dumps(claims, indent=2, ensure_ascii=False), encoding="utf-8")
    (folder / "report.html").write_text("\n".join(page), encoding="utf-8")
    return folder / "report.html"
