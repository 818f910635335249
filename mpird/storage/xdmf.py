"""The index that lets ParaView and VisIt read the frames as a time series."""

from collections.abc import Mapping
from xml.etree import ElementTree

from mpird.lattice.geometry import AXES
from mpird.lattice.layout import triple
from mpird.storage.frames import Selection


def _item(parent: ElementTree.Element, text: str, dimensions: str, storage: str, precision: int = 8) -> None:
    attributes = {"Dimensions": dimensions, "NumberType": "Float", "Precision": str(precision), "Format": storage}
    ElementTree.SubElement(parent, "DataItem", attributes).text = text


def xdmf_text(selection: Selection, item_size: int, times: Mapping[str, float]) -> str:
    """`times` is by file, from the run directory. Values sit on points at the cell centres.

    A lattice of fewer dimensions is written as a flat 3D one, which viewers would otherwise stand on edge. The
    axes are listed in full, as VisIt and ParaView disagree on the order of an origin's coordinates.
    """
    lattice = selection.lattice
    shape = " ".join(map(str, triple(selection.shape, 1)))
    root = ElementTree.Element("Xdmf", Version="2.0")
    domain = ElementTree.SubElement(root, "Domain")
    series = ElementTree.SubElement(domain, "Grid", Name="frames", GridType="Collection", CollectionType="Temporal")
    for file, time in times.items():
        grid = ElementTree.SubElement(series, "Grid", Name="lattice", GridType="Uniform")
        ElementTree.SubElement(grid, "Time", Value=repr(time))
        ElementTree.SubElement(grid, "Topology", TopologyType="3DRectMesh", Dimensions=shape)
        geometry = ElementTree.SubElement(grid, "Geometry", GeometryType="VXVYVZ")
        for axis, count in zip(AXES, triple(selection.shape, 1)[::-1], strict=True):
            text, storage = (f"{file}:/{axis}", "HDF") if axis in lattice.axes else ("0", "XML")
            _item(geometry, text, str(count), storage)
        for name in selection.species:
            attribute = ElementTree.SubElement(grid, "Attribute", Name=name, AttributeType="Scalar", Center="Node")
            _item(attribute, f"{file}:/{name}", shape, "HDF", item_size)
    ElementTree.indent(root, " ")
    return f'<?xml version="1.0" encoding="utf-8"?>\n{ElementTree.tostring(root, encoding="unicode")}\n'
