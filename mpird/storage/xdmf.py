"""The index that lets ParaView and VisIt read the frames as a time series."""

from collections.abc import Mapping
from xml.etree import ElementTree

from mpird.lattice.layout import triple
from mpird.storage.frames import Selection


def _item(parent: ElementTree.Element, text: str, dimensions: str, storage: str, precision: int = 8) -> None:
    attributes = {"Dimensions": dimensions, "NumberType": "Float", "Precision": str(precision), "Format": storage}
    ElementTree.SubElement(parent, "DataItem", attributes).text = text


def xdmf_text(selection: Selection, item_size: int, times: Mapping[str, float]) -> str:
    """`times` is by frame file. Values sit on points at the cell centres.

    A lattice of fewer dimensions is written as a flat 3D one, which viewers would otherwise stand on edge.
    """
    lattice = selection.lattice
    shape = " ".join(map(str, triple(selection.shape, 1)))
    origin = triple([float(selection.centres(axis)[0]) for axis in range(lattice.dimension)], 0.0)
    spacing = triple([lattice.spacing * cells.step for cells in selection.cells], lattice.spacing)
    root = ElementTree.Element("Xdmf", Version="2.0")
    domain = ElementTree.SubElement(root, "Domain")
    series = ElementTree.SubElement(domain, "Grid", Name="frames", GridType="Collection", CollectionType="Temporal")
    for file, time in times.items():
        grid = ElementTree.SubElement(series, "Grid", Name="lattice", GridType="Uniform")
        ElementTree.SubElement(grid, "Time", Value=repr(time))
        ElementTree.SubElement(grid, "Topology", TopologyType="3DCoRectMesh", Dimensions=shape)
        geometry = ElementTree.SubElement(grid, "Geometry", GeometryType="ORIGIN_DXDYDZ")
        for numbers in (origin, spacing):
            _item(geometry, " ".join(map(repr, numbers)), "3", "XML")
        for name in selection.species:
            attribute = ElementTree.SubElement(grid, "Attribute", Name=name, AttributeType="Scalar", Center="Node")
            _item(attribute, f"frames/{file}:/{name}", shape, "HDF", item_size)
    ElementTree.indent(root, " ")
    return f'<?xml version="1.0" encoding="utf-8"?>\n{ElementTree.tostring(root, encoding="unicode")}\n'
