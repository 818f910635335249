"""Constructive solid geometry as conditions on position."""

from collections.abc import Sequence
from xml.etree.ElementTree import Element

from mpird.errors import InputError
from mpird.studies.importing.document import tag_of
from mpird.studies.importing.spatial.elements import by_id, choice, label, listed, number, optional, parts
from mpird.studies.importing.terms import Apply, Term, added, divided, negated


def joined(word: str, conditions: Sequence[Term]) -> Term:
    """By `and` or `or`, without the parts that decide nothing."""
    idle = float(word == "and")
    if 1 - idle in conditions:
        return 1 - idle
    own = [one for one in conditions if one != idle]
    return Apply(word, *own) if len(own) > 1 else own[0] if own else idle


def without(condition: Term, others: Sequence[Term]) -> Term:
    return joined(
        "and", [condition, *(float(not one) if isinstance(one, float) else Apply("not", one) for one in others)]
    )


def _primitive(element: Element, point: Sequence[Term]) -> Term:
    def within(radius: Term, *along: Term) -> Term:
        return Apply("<", added(*(Apply("^", one, 2.0) for one in along if one != 0)), Apply("^", radius, 2.0))

    def slab(*along: Term) -> list[Term]:
        return [Apply("<", Apply("abs", one), 1.0) for one in along if one != 0]

    x, y, z = point
    conditions = {
        "sphere": [within(1.0, x, y, z)],
        "cube": slab(x, y, z),
        "cylinder": [within(1.0, x, y), *slab(z)],
        "cone": [within(divided(added(1.0, negated(z)), 2.0), x, y), *slab(z)],
        "circle": [within(1.0, x, y)],
        "square": slab(x, y),
    }
    return joined("and", conditions[choice(element, "primitiveType", conditions)])


def _combined(element: Element, point: Sequence[Term]) -> Term:
    operation, nodes = (
        choice(element, "operationType", ("union", "intersection", "difference")),
        listed(element, "CSGNodes"),
    )
    if operation != "difference":
        conditions = [_solid(node, point) for node in nodes]
        return joined("or" if operation == "union" or not nodes else "and", conditions)
    if len(nodes) != 2:
        raise InputError(f"{label(element)} is a difference of {len(nodes)} solids. Give it two.")
    if optional(element, "complementA") or optional(element, "complementB"):
        named = by_id(nodes)
        nodes = [named.pop(choice(element, word, named)) for word in ("complementB", "complementA")]
    return without(_solid(nodes[0], point), [_solid(nodes[1], point)])


def _only_part(element: Element) -> Element:
    if len(own := parts(element)) != 1:
        raise InputError(f"{label(element)} holds {len(own)} solids. Give it one.")
    return own[0]


def _is_centred(element: Element) -> bool:
    return tag_of(element) == "csgPrimitive" or (tag_of(element) == "csgScale" and _is_centred(_only_part(element)))


def _solid(element: Element, point: Sequence[Term]) -> Term:
    """A point is in a moved solid if it is in that solid once it has been moved back."""
    match tag_of(element):
        case "csgPrimitive":
            return _primitive(element, point)
        case "csgSetOperator":
            return _combined(element, point)
        case "csgTranslation":
            shifts = [number(element, f"translate{axis}", 0) for axis in "XYZ"]
            point = [added(one, -shift) if shift else one for one, shift in zip(point, shifts, strict=True)]
        case "csgScale" if _is_centred(element):
            scales = [number(element, f"scale{axis}", 1) for axis in "XYZ"]
            if any(one != 0 and not scale for one, scale in zip(point, scales, strict=True)):
                return 0.0
            point = [divided(one, scale) if one != 0 else one for one, scale in zip(point, scales, strict=True)]
        case "csgScale":
            raise InputError(
                f"{label(element)} scales a moved or combined solid, and programs differ on the centre of that. Scale "
                "each primitive first."
            )
        case "csgRotation" if not number(element, "rotateAngleInRadians"):
            pass
        case _:
            raise InputError(
                f"{label(element)} is not imported, as programs differ on which way it turns a solid. Export the "
                "geometry as analytic volumes or as a picture."
            )
    return _solid(_only_part(element), point)


def solid_condition(element: Element, point: Sequence[Term]) -> Term:
    """Of a `<csgObject>`. A geometry lies at 0 along the axes that it lacks."""
    return _solid(_only_part(element), [*point, 0.0, 0.0][:3])
