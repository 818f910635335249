"""What a file says about where its model was published."""

import textwrap
from xml.etree.ElementTree import Element

from mpird.studies.importing.document import descendants, tag_of

_RDF = "{http://www.w3.org/1999/02/22-rdf-syntax-ns#}"
_LONGEST_NOTE = 1000


def _statements(start: Element, subjects: dict[str, Element]) -> list[Element]:
    """All that is said below an element, through references to other parts of the same file."""
    found: dict[Element, None] = {}
    pending = [start]
    while pending:
        if (element := pending.pop()) not in found:
            found[element] = None
            pending += reversed(element)
            if (target := element.get(f"{_RDF}resource")) in subjects:
                pending.append(subjects[target])
    return list(found)


def _article(statements: list[Element]) -> str:
    def texts(tag: str) -> list[str]:
        return [text for one in statements if tag_of(one) == tag and (text := (one.text or "").strip())]

    years = [date[:4] for date in texts("W3CDTF")]
    return ", ".join([*texts("Family"), *texts("title"), *texts("volume"), *texts("first_page"), *years])


def citation(model: Element) -> list[str]:
    """Paragraphs, from the RDF and the notes of a `<model>`. Addresses are copied, and never opened."""
    subjects = {about: one for one in model.iter() if (about := one.get(f"{_RDF}about"))}
    lines = [_article(_statements(article, subjects)) for article in descendants(model, "JournalArticle")[:10]]
    lines += [f"PubMed {one.text}" for one in descendants(model, "Pubmed_id") if one.text]
    # Further down, SBML cites the sources of single reactions.
    for part in (part for part in model if tag_of(part) in ("annotation", "RDF")):
        for link in (one for described in descendants(part, "isDescribedBy") for one in described.iter()):
            lines.append(link.get(f"{_RDF}resource", ""))
    for part in (part for part in model if tag_of(part) in ("notes", "documentation")):
        lines.append(textwrap.shorten(" ".join(part.itertext()), _LONGEST_NOTE, placeholder=" …"))
    return list(dict.fromkeys(filter(None, lines)))
