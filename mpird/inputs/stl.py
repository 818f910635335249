"""The triangles in an STL file, binary or text, as exporters and editors leave it."""

import re
from pathlib import Path

import numpy as np

from mpird.config.text import decode
from mpird.errors import InputError

_HEADER = 84
_RECORD = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attribute", "<u2")])
# A solid's name may hold any word. It ends with its line, unless the whole file is on one.
_NAME = re.compile(r"solid.*?(?=facet\s+normal(?:\s+\S+){3}\s+outer|$)", re.MULTILINE)
_VERTEX = re.compile(r"vertex((?:\s+\S+){0,3})")


def read_stl(path: Path, label: str) -> np.ndarray:
    """With axes (triangle, corner, x y z). The normals are not read: the order of its corners turns a triangle."""
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"{label} cannot be read: {error.strerror}.") from None
    declared = int.from_bytes(raw[_HEADER - 4 : _HEADER], "little")
    # A binary file's header may begin with `solid` too.
    is_binary = len(raw) == _HEADER + declared * _RECORD.itemsize
    is_binary = is_binary or not re.search(rb"(?i)(vertex|endsolid)\s", raw[_HEADER:65536].replace(b"\0", b""))
    triangles = _from_binary(raw, declared, label) if is_binary else _from_text(raw, label)
    if not len(triangles):
        raise InputError(f"{label} is not an STL file with triangles. Export it again.")
    if not (is_finite := np.isfinite(triangles).all(axis=(1, 2))).all():
        raise InputError(
            f"{label}: triangle {is_finite.argmin() + 1} has a corner that is not finite. Export it again."
        )
    return triangles


def _from_binary(raw: bytes, declared: int, label: str) -> np.ndarray:
    if len(raw) < _HEADER or not re.search(rb"[\0-\x08]", raw):
        return np.empty((0, 3, 3))
    present, spare = divmod(len(raw) - _HEADER, _RECORD.itemsize)
    # A program that writes to a stream cannot go back to fill in the count.
    count = present if declared in (0, 2**32 - 1) or (declared < present and not spare) else declared
    rest = raw[_HEADER + count * _RECORD.itemsize :].strip(b"\0\x1a \t\r\n")
    if count > present or (len(rest) >= _RECORD.itemsize and not rest.lower().startswith(b"endsolid")):
        cause = "is cut short, or is not an STL file" if count > present else "has more than its triangles"
        raise InputError(
            f"{label} {cause}: its header counts {declared} triangles, and it has room for {present}. Copy or export "
            "it again."
        )
    with np.errstate(invalid="ignore"):
        return np.frombuffer(raw, _RECORD, count, _HEADER)["corners"].astype(float)


def _from_text(raw: bytes, label: str) -> np.ndarray:
    try:
        text = decode(raw)
    except UnicodeDecodeError:
        # Only the names can be in another alphabet.
        text = decode(raw.replace(b"\0", b"").decode("ascii", "ignore").encode())
    text = _NAME.sub(" ", text.lower())

    def corner(found: re.Match[str]) -> list[float]:
        try:
            # Some write a comma after each number or as its decimal mark, and Fortran writes d for e.
            x, y, z = (float(word.rstrip(",;").replace(",", ".").replace("d", "e")) for word in found[1].split())
        except ValueError:
            line, shown = text.count("\n", 0, found.start()) + 1, " ".join(found[0].split())[:80]
            raise InputError(
                f"{label}, line {line}: {shown!r} is not a vertex with three numbers. Correct it, or export it again."
            ) from None
        return [x, y, z]

    corners = np.fromiter(map(corner, _VERTEX.finditer(text)), np.dtype((float, 3)))
    facets = len(re.findall(r"outer\s*loop", text))
    if len(corners) != 3 * (facets or len(corners) // 3):
        raise InputError(
            f"{label} has {len(corners)} vertices in {facets} facets, so it is cut short, or has facets that are not "
            "triangles. Export it again."
        )
    return corners.reshape(-1, 3, 3)
