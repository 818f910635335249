"""What an SBML file may hold that mpird cannot carry over."""

import re
from collections.abc import Iterator
from typing import Any
from xml.etree.ElementTree import Element

from mpird.errors import InputError
from mpird.studies.importing.document import namespace_of, tag_of

# These only draw or group a model's parts.
_HARMLESS = {"layout", "render", "groups"}
# libsbml's numbers for faults in notes and annotations, which change no equation.
_REMARKS = {*range(10401, 10405), *range(10801, 10806), *range(99401, 99408)}
# Those for a package that is declared in Level 2, or that libsbml does not know.
_DECLARATIONS = {20109, 99107, 99108}
_SPATIAL = re.compile(r"sbml\.org/sbml/level3/version\d+/spatial/version")


def _elements_in_force(element: Element) -> Iterator[Element]:
    yield element
    for child in (child for child in element if tag_of(child) not in ("annotation", "notes")):
        yield from _elements_in_force(child)


def is_spatial(root: Element) -> bool:
    """Whether it says anything of space. A flag such as `isSpatial="false"` does not."""
    elements = list(_elements_in_force(root))
    flags = (value for one in elements if one is not root for name, value in one.items() if _SPATIAL.search(name))
    return any(_SPATIAL.search(one.tag) for one in elements) or any(flag.strip() in ("true", "1") for flag in flags)


def refuse_packages(root: Element) -> None:
    """A package counts only if the model uses it. Many files declare some that they do not."""
    names = (name for one in _elements_in_force(root) if one is not root for name in (one.tag, *one.attrib))
    spaces = set(map(namespace_of, names))
    matches = (re.search(r"sbml\.org/sbml/level3/version\d+/(\w+)/version", space) for space in spaces)
    required = (name for name, value in root.items() if name.endswith("}required") and value.strip() in ("true", "1"))
    packages = {match[1] for match in matches if match} - _HARMLESS - {"spatial"}
    packages |= {space for space in spaces.intersection(map(namespace_of, required)) if "sbml.org" not in space}
    if packages:
        advice = "Flatten the model into one file" if "comp" in packages else "Export the model as core SBML"
        raise InputError(f"it uses the SBML package {', '.join(sorted(packages))}, which is not imported. {advice}.")


def _is_harmless(error: Any) -> bool:
    """`refuse_packages` has passed the file, so a complaint of a package is of one that has no effect, or of
    `spatial`, whose reader checks what it uses."""
    is_of_package = error.getPackage() not in ("core", "") or "The L3 package" in error.getMessage()
    return is_of_package or error.getErrorId() in _REMARKS | _DECLARATIONS


def refuse_invalid(document: Any) -> None:
    for error in map(document.getError, range(document.getNumErrors())):
        if (error.isError() or error.isFatal()) and not _is_harmless(error):
            # The last line has the particulars, if there are any.
            detail = error.getMessage().strip().rpartition("\n")[2].strip().rstrip(".")
            cause = error.getShortMessage() + f". {detail}" * (not detail.startswith("Reference:"))
            raise InputError(
                f"is not valid SBML, at line {error.getLine()}: {cause}. Correct that, or export it again."
            )
    if document.getModel() is None:
        raise InputError("holds no <model>. Export it again.")


def refuse_features(model: Any) -> None:
    """All at once, so that nobody removes one only to be told of the next."""
    ranked = [one for one in model.getListOfEvents() if one.isSetPriority() and one.getPriority().isSetMath()]
    found = {
        ("priorities among events", "mpird takes the events of one moment together"): ranked * (len(ranked) > 1),
        ("algebraic rules", "solve each for its variable, as an assignment rule"): [
            rule for rule in model.getListOfRules() if rule.isAlgebraic() and rule.isSetMath()
        ],
        ("fast reactions", "give each a large rate in place of `fast`"): [
            reaction for reaction in model.getListOfReactions() if reaction.isSetFast() and reaction.getFast()
        ],
    }
    causes = [
        f"{kind} ({', '.join(one.getId() or f'line {one.getLine()}' for one in parts[:5])}): {advice}"
        for (kind, advice), parts in found.items()
        if parts
    ]
    if causes:
        raise InputError(f"mpird cannot carry over its {'; nor its '.join(causes)}. Import a copy without them.")
