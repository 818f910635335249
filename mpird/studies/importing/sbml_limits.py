"""What an SBML file may hold that mpird cannot carry over."""

import re
from typing import Any
from xml.etree.ElementTree import Element

from mpird.errors import InputError
from mpird.studies.importing.document import namespace_of

# These only draw or group a model's parts.
_HARMLESS = {"layout", "render", "groups"}
# libsbml's numbers for faults in notes and annotations, which change no equation.
_REMARKS = {*range(10401, 10405), *range(10801, 10806), *range(99401, 99408)}


def refuse_packages(root: Element) -> None:
    spaces = {namespace_of(name) for element in root.iter() for name in (element.tag, *element.attrib)}
    matches = (re.search(r"sbml\.org/sbml/level3/version\d+/(\w+)/version", space) for space in spaces)
    packages = {match[1] for match in matches if match}
    required = (name for name, value in root.items() if name.endswith("}required") and value.strip() in ("true", "1"))
    packages = packages - _HARMLESS or set(map(namespace_of, required))
    if packages:
        advice = "Flatten the model into one file" if "comp" in packages else "Export the model as core SBML"
        raise InputError(f"it uses the SBML package {', '.join(sorted(packages))}, which is not imported. {advice}.")


def refuse_invalid(document: Any) -> None:
    for error in map(document.getError, range(document.getNumErrors())):
        if (error.isError() or error.isFatal()) and error.getErrorId() not in _REMARKS:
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
    found = {
        ("events", "[[stimuli]] in a config can set species at given times"): list(model.getListOfEvents()),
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
