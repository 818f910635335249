"""What spatial SBML may hold that cannot be carried over, or is wrong, is refused by name."""

import numpy as np
import pytest

from tests.studies.importing.sources import listed, math, rule
from tests.studies.importing.spatial_sources import (
    analytic,
    diffusion,
    editor,
    field,
    flow,
    layers,
    line,
    marked,
    reaction,
    reference,
    rings,
    sampled,
    solid,
    spatial,
    species,
    starts,
    tag,
    wall,
)

pytest.importorskip("libsbml")

U = species("u", "cell"), diffusion("u", 1)
M = species("u", "middle"), diffusion("u", 1)
S = species("s", "skin"), diffusion("s", 1)
SOURCE = reaction("source", "first", {}, {"u": 1}, "1")
POOL = species("pool", "middle", is_spatial=False)
BALL = tag("csgPrimitive", primitiveType="sphere")
PIXELS = np.array([0, 1, 1])
EVENT = (
    f'<event id="burst" useValuesFromTriggerTime="true"><trigger initialValue="true" persistent="true">{math("u > 1")}'
    + "</trigger>"
    + listed("EventAssignments", f'<eventAssignment variable="u">{math("0")}</eventAssignment>')
    + "</event>"
)


def shaped(definition, *parts, dimension=1):
    return spatial([(0, 1)] * dimension, definition, ["cell"], *U, *parts)


def pictured(*arguments, **options):
    return shaped(sampled(cell=1), field("picture", PIXELS, *arguments, **options))


CASES = {
    "<parametricGeometry> `mesh` is not imported": shaped(tag("parametricGeometry", id="mesh", isActive="true")),
    "<mixedGeometry> `both` is not imported": shaped(tag("mixedGeometry", id="both", isActive="true")),
    "<csgRotation> is not imported": shaped(solid("cell", tag("csgRotation", BALL, rotateAngleInRadians=1))),
    "scales a moved": shaped(solid("cell", tag("csgScale", tag("csgTranslation", BALL, translateX=1), scaleX=2))),
    "no active definition": line(*U).replace('isActive="true"', 'isActive="false"'),
    'coordinateSystem="polar"': line(*U).replace('"cartesian"', '"polar"'),
    "has the coordinates y": line(*U).replace("cartesianX", "cartesianY"),
    "runs from 1 to 0": spatial([(1, 0)], analytic(cell="true"), ["cell"], *U),
    '`xmax` has value="1,5"': spatial([(0, "1,5")], analytic(cell="true"), ["cell"], *U),
    "has no <geometry>": line(*U).partition("<spatial:geometry")[0] + "</model></sbml>",
    "`cell_volume` depends on time": shaped(analytic(cell="x < time")),
    "`cell_type` fills no part": shaped(sampled(cell=5), field("picture", PIXELS)),
    "holds 2 samples, where": pictured("0 1"),
    "other than finite numbers": pictured("0 1 one"),
    "cannot be inflated": pictured("120 156 1", "deflated"),
    'compression="base64"': pictured("AAEB", "base64"),
    "takes samples that another": spatial(
        [(0, 1)], sampled(cell=1, other=(0, 2)), ["cell", "other"], *U, field("picture", PIXELS)
    ),
    "no <compartmentMapping>": line(*U).replace(
        tag("compartmentMapping", id="cell_mapping", domainType="cell_type", unitSize=1), ""
    ),
    "spread through the volume": rings(*S).replace('"skin_type" spatial:unitSize', '"cell_type" spatial:unitSize'),
    "between exactly two volumes": spatial([(0, 1)], analytic(cell="true"), ["cell"], *S, membranes={"skin": ["cell"]}),
    "`u` has hasOnlySubstanceUnits": line(*U).replace('Units="false"', 'Units="true"'),
    "size of the compartment `cell`": line(*U, reaction("r", "cell", {"u": 1}, {}, "u", "false")),
    "`room` stands for `cell_domain`": line(*U, reference("room", "cell_domain"), starts("u", "room")),
    "`xmax` of the geometry": line(*U, reference("end", "xmax"), starts("end", "2")),
    "`pool` is not spatial, but follows `u`": layers(*M, POOL, reaction("r", "middle", {"u": 1}, {"pool": 1}, "u")),
    "`pool` is not spatial, but follows `r`": layers(*M, POOL, reaction("r", "first", {}, {"pool": 1}, "1")),
    "`pool` is not spatial, but follows `on`": layers(
        *M, species("pool", "first", is_spatial=False), reaction("on", "first", {"u": 1}, {"pool": 1}, "1")
    ),
    "unitSize of 0": layers(*M, SOURCE).replace('unitSize="1"', 'unitSize="0"', 1),
    "`r` needs `u` outside": layers(*M, species("v", "left"), reaction("r", "left", {}, {"v": 1}, "u")),
    "`r` needs `v` outside": layers(*M, species("v", "right"), reaction("r", "first", {"u": 1}, {"v": 1}, "u")),
    "`v` needs `u` outside": layers(*M, species("v", "left"), rule("rate", "v", "u")),
    "stoichiometry for `u` that varies": layers(
        *M, SOURCE.replace('species="u"', 'id="n" species="u"'), rule("assignment", "n", "time")
    ),
    "reactions change `u`": layers(*M, SOURCE, rule("rate", "u", "1")),
    "Set the model's lengthUnits": layers(*M, SOURCE, model='volumeUnits="litre"'),
    "rateOf a species": line(*U, species("v", "cell"), rule("rate", "v", "rateOf(u)")),
    "the event `burst`": line(*U, EVENT),
    "two <diffusionCoefficient>s": line(*U, diffusion("u", 2, "X")),
    "`D_u` is used, but has no value": line(species("u", "cell"), diffusion("u", None)),
    "of `k` is for no species": line(*U, marked("k", 1, ""), diffusion("k", 1)),
    "diffusion has no directions": rings(species("s", "skin"), diffusion("s", 1, "X")),
    "a flow is not imported": rings(*S, flow("s", 1)),
    "whose rim has zero flux": rings(*S, wall("s", "Dirichlet", "skin_type", 1)),
    "Dirichlet, Neumann on `xmin`": line(*U, wall("u", "Dirichlet", "xmin", 1), wall("u", "Neumann", "xmin", 1)),
    'coordinateBoundary="top"': line(*U, wall("u", "Dirichlet", "top", 1)),
    "where `source` changes it too": layers(*M, SOURCE, wall("u", "Dirichlet", "first_type", 1)),
    "does not touch": layers(species("u", "left"), U[1], wall("u", "Dirichlet", "second_type", 1)),
    "which is no formula": line(*U, annotation=editor(speciesAnalyticDiffusionConstants=("u", "1 +"))),
}


@pytest.mark.parametrize("cause", CASES)
def test_it_is_refused_by_name(cause, refusal, tmp_path):
    assert cause in refusal(CASES[cause])
    assert not (tmp_path / "bad.arrays.h5").exists()
