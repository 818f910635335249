"""Small files of spatial SBML. A compartment `cell` has the domain type `cell_type`."""

import numpy as np

from tests.studies.importing.sources import listed, math

_SPATIAL = "http://www.sbml.org/sbml/level3/version1/spatial/version1"
UNITS = {
    "um": [("metre", 1, -6)],
    "mm": [("metre", 1, -3)],
    "um2": [("metre", 2, -6)],
    "fl": [("litre", 1, -15)],
    "pl": [("litre", 1, -12)],
    "mm2_per_s": [("metre", 2, -3), ("second", -1, 0)],
}


def tag(name, *parts, **attributes):
    words = "".join(f' spatial:{key}="{value}"' for key, value in attributes.items())
    return f"<spatial:{name}{words}>{''.join(parts)}</spatial:{name}>"


def group(kind, parts):
    return tag(f"listOf{kind}", *parts) if parts else ""


def species(name, home, start=0, constant=False, is_spatial=True, boundary=False):
    flags = {"constant": constant, "boundaryCondition": boundary or constant, "spatial:isSpatial": is_spatial}
    words = " ".join(f'{key}="{str(value).lower()}"' for key, value in flags.items())
    words += ' hasOnlySubstanceUnits="false"'
    return f'<species id="{name}" compartment="{home}" initialConcentration="{start}" {words}/>'


def marked(name, value, mark, units=""):
    words = f' units="{units}"' * bool(units) + f' value="{value}"' * (value is not None)
    return f'<parameter id="{name}" constant="false"{words}>{mark}</parameter>'


def diffusion(name, value, *axes, units=""):
    along = {f"coordinateReference{n}": f"cartesian{axis}" for n, axis in enumerate(axes, 1)}
    mark = tag("diffusionCoefficient", variable=name, type=("isotropic", "anisotropic", "tensor")[len(axes)], **along)
    return marked(f"D{''.join(axes)}_{name}", value, mark, units)


def flow(name, value, axis="X"):
    return marked(f"w{axis}_{name}", value, tag("advectionCoefficient", variable=name, coordinate=f"cartesian{axis}"))


def wall(name, kind, place, value):
    where = {"boundaryDomainType" if place.endswith("_type") else "coordinateBoundary": place}
    return marked(f"{name}_{kind}_{place}", value, tag("boundaryCondition", variable=name, type=kind, **where))


def reference(name, target):
    return marked(name, None, tag("spatialSymbolReference", spatialRef=target))


def starts(name, formula):
    return f'<initialAssignment symbol="{name}">{math(formula)}</initialAssignment>'


def reaction(name, place, lost, gained, law, is_local="true"):
    def side(kind, counts):
        each = [f'<speciesReference species="{one}" stoichiometry="{n}" constant="true"/>' for one, n in counts.items()]
        return listed(kind, *each) if each else ""

    return (
        f'<reaction id="{name}" reversible="true" compartment="{place}" spatial:isLocal="{is_local}">'
        f"{side('Reactants', lost)}{side('Products', gained)}<kineticLaw>{math(law)}</kineticLaw></reaction>"
    )


def analytic(**conditions):
    """Each covers those before it. The file has them in the opposite order, so that only their ordinals say so."""
    volumes = [
        tag(
            "analyticVolume",
            math(one),
            id=f"{name}_volume",
            domainType=f"{name}_type",
            ordinal=n,
            functionType="layered",
        )
        for n, (name, one) in enumerate(conditions.items())
    ]
    return tag("analyticGeometry", group("AnalyticVolumes", volumes[::-1]), id="shapes", isActive="true")


def sampled(**labels):
    """Each has a label, or a range. The field is called `picture`."""
    limits = (
        {"sampledValue": one} if np.isscalar(one) else {"minValue": one[0], "maxValue": one[1]}
        for one in labels.values()
    )
    volumes = [
        tag("sampledVolume", id=f"{name}_volume", domainType=f"{name}_type", **own)
        for name, own in zip(labels, limits, strict=True)
    ]
    return tag(
        "sampledFieldGeometry", group("SampledVolumes", volumes), id="shapes", isActive="true", sampledField="picture"
    )


def solid(name, node):
    one = tag("csgObject", node, id=f"{name}_solid", domainType=f"{name}_type", ordinal=1)
    return tag("csGeometry", group("CSGObjects", [one]), id="shapes", isActive="true")


def field(name, values, text=None, compression="uncompressed", interpolation="nearestNeighbor"):
    text = " ".join(map(repr, values.ravel().tolist())) if text is None else text
    counts = {f"numSamples{n}": count for n, count in enumerate(values.shape[::-1], 1)}
    options = {"compression": compression, "interpolationType": interpolation, "samplesLength": len(text.split())}
    return tag("sampledField", text, id=name, **counts, **options)


def spatial(box, definition, volumes, *parts, membranes=None, model="", annotation=""):
    """`box` has the ends of each axis, and `membranes` the volumes beside each. `parts` are sorted into their lists."""
    membranes = membranes or {}
    dimensions = dict.fromkeys(volumes, 3) | dict.fromkeys(membranes, 2)

    def core(kind, *starts):
        own = [part for part in parts if part.startswith(starts)]
        return listed(kind, *own) if own else ""

    def unit(kind, exponent, scale):
        return f'<unit kind="{kind}" exponent="{exponent}" scale="{scale}" multiplier="1"/>'

    units = (
        f'<unitDefinition id="{name}">{listed("Units", *(unit(*one) for one in own))}</unitDefinition>'
        for name, own in UNITS.items()
    )
    compartments = (
        f'<compartment id="{name}" spatialDimensions="{count}" constant="true">'
        + tag("compartmentMapping", id=f"{name}_mapping", domainType=f"{name}_type", unitSize=1)
        + "</compartment>"
        for name, count in dimensions.items()
    )
    axes = [
        tag(
            "coordinateComponent",
            tag("boundaryMin", id=f"{axis}min", value=low),
            tag("boundaryMax", id=f"{axis}max", value=high),
            id=f"{axis}_axis",
            type=f"cartesian{axis.upper()}",
        )
        for axis, (low, high) in zip("xyz", box, strict=False)
    ]
    pairs = [(name, side) for name, sides in membranes.items() for side in sides]
    geometry = tag(
        "geometry",
        group("CoordinateComponents", axes),
        group(
            "DomainTypes", [tag("domainType", id=f"{name}_type", spatialDimensions=n) for name, n in dimensions.items()]
        ),
        group("Domains", [tag("domain", id=f"{name}_domain", domainType=f"{name}_type") for name in dimensions]),
        group(
            "AdjacentDomains",
            [tag("adjacentDomains", id=f"{a}_{b}", domain1=f"{a}_domain", domain2=f"{b}_domain") for a, b in pairs],
        ),
        group("GeometryDefinitions", [definition]),
        group("SampledFields", [part for part in parts if part.startswith("<spatial:sampledField")]),
        coordinateSystem="cartesian",
    )
    parts = (*parts, *(reference(axis, f"{axis}_axis") for axis in "xyz"[: len(box)]))
    return (
        f'<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2" xmlns:spatial="{_SPATIAL}" '
        f'spatial:required="true"><model {model}>{annotation}{listed("UnitDefinitions", *units)}'
        f"{listed('Compartments', *compartments)}{core('Species', '<species')}{core('Parameters', '<parameter')}"
        f"{core('InitialAssignments', '<initial')}{core('Rules', '<assignmentRule', '<rateRule')}"
        f"{core('Reactions', '<reaction')}{core('Events', '<event')}{geometry}</model></sbml>"
    )


def line(*parts, **options):
    """One compartment from 0 to 1."""
    return spatial([(0, 1)], analytic(cell="true"), ["cell"], *parts, **options)


def layers(*parts, **options):
    """`left`, `middle` and `right`, which meet at 0.301 and 0.701 in `first` and `second`."""
    shapes = analytic(left="true", middle="x > 0.301", right="x > 0.701")
    membranes = {"first": ("left", "middle"), "second": ("middle", "right")}
    return spatial([(0, 1)], shapes, ["left", "middle", "right"], *parts, membranes=membranes, **options)


def rings(*parts, **options):
    """A `nucleus` of radius 0.5 in a `cell` of radius 1 in a `bath`, with an `envelope` and a `skin`."""
    shapes = analytic(bath="true", cell="x^2 + y^2 < 1", nucleus="x_axis^2 + y_axis^2 < 0.25")
    membranes = {"skin": ("bath", "cell"), "envelope": ("cell", "nucleus")}
    return spatial(
        [(-1.2, 1.23), (-1.21, 1.22)], shapes, ["bath", "cell", "nucleus"], *parts, membranes=membranes, **options
    )


def editor(**tables):
    """Spatial Model Editor's annotation, with one species in each table."""
    own = (
        f"<{name}><value0><key>{key}</key><value>{value}</value></value0></{name}>"
        for name, (key, value) in tables.items()
    )
    settings = f"<settings>{''.join(own)}</settings>"
    return f'<annotation><spatialModelEditor xmlns="https://github.com/spatial-model-editor">{settings}</spatialModelEditor></annotation>'
