"""A GeoDataFrame's geometry as two columns of centroids, and as outlines to draw.

Shapely is imported only for a table that holds its objects.
"""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._runtime.arrays import Floats, Ints
from ..._runtime.stored import stored
from ...exceptions import DataError
from ..parse.syntax import parse_syntax
from .table import Table

DEGREES = "EPSG:4326"


@stored("Geometry")
class Geometry(NamedTuple):
    """A column of shapes, its reference system as text, and that system's unit."""

    name: str
    crs: str
    unit: str

    @classmethod
    def of(cls, name: str, shapes: Any, in_degrees: bool = False) -> Geometry:
        if (crs := shapes.crs) is None:
            return cls(name, "", "")
        unit = crs.axis_info[0].unit_name.lower() if crs.axis_info else ""
        if (in_degrees or crs.is_geographic) and unit != "degree":
            return cls(name, DEGREES, "degree")
        return cls(name, crs.to_wkt(), unit)

    @property
    def columns(self) -> tuple[str, str]:
        return f"{self.name}.x", f"{self.name}.y"

    @property
    def is_geographic(self) -> bool:
        return self.unit == "degree"

    def conformed(self, shapes: Any) -> np.ndarray:
        """Shapely's objects in this system, with None for those that are missing."""
        import shapely  # type: ignore[import-untyped]

        if self.crs and getattr(shapes, "crs", None) is not None:
            shapes = shapes.to_crs(self.crs)
        found = np.array(shapes, dtype=object)
        found[pd.isna(found)] = None
        if not shapely.is_valid_input(found).all():
            raise DataError(f"Column {self.name!r} must hold points or polygons.")
        found[shapely.is_empty(found)] = None
        if self.is_geographic:  # Join the parts on the two sides of the date line.
            west, _, east, _ = shapely.bounds(found).T
            split = east - west > 350
            found[split] = shapely.transform(found[split], _eastward)
        return found

    def centroids(self, shapes: Any) -> Floats:
        """Rows by (x, y)."""
        import shapely

        points = shapely.centroid(self.conformed(shapes))
        return np.column_stack([shapely.get_x(points), shapely.get_y(points)])


@stored("Outlines")
class Outlines(NamedTuple):
    """Polygons as rings of vertices. A hole runs the other way round from its shell.

    Ring k is ``vertices[rings[k]:rings[k + 1]]``, and belongs to polygon ``owners[k]``.
    """

    geometry: Geometry
    vertices: Floats
    rings: Ints
    owners: Ints

    @classmethod
    def of(cls, geometry: Geometry, shapes: Any) -> Outlines | None:
        """None unless every shape is a polygon, or several."""
        import shapely

        found = geometry.conformed(shapes)
        if not np.isin(shapely.get_type_id(found), (3, 6)).all():
            return None
        parts, owners = shapely.get_parts(shapely.normalize(found), return_index=True)
        rings, part = shapely.get_rings(parts, return_index=True)
        ends = np.append(0, shapely.get_num_coordinates(rings).cumsum())
        return cls(geometry, shapely.get_coordinates(rings), ends, owners[part])


def shapes_in(table: Table, name: str | None = None) -> tuple[str, Any] | None:
    """The name and array of that column of geometry, or else of the active one."""
    if name is None or name not in table:
        name = getattr(table.frame, "active_geometry_name", None)
    if name is None or str(name) not in table:
        return None
    return str(name), table.frame.iloc[:, table.position(name)].array


def with_geometry_as_columns(
    formula: str, data: Any, in_degrees: bool
) -> tuple[str, Any, Geometry | None]:
    """The formula and data, with any geometry after the bar as its centroids."""
    syntax = parse_syntax(formula, varying=True)
    if not isinstance(data, pd.DataFrame) or syntax.modifiers is None:
        return formula, data, None
    table, nodes = Table(data), [syntax.modifiers]
    while nodes:
        node = nodes.pop()
        nodes += node.args
        name = "" if node.args else _bare(syntax.source(node))
        if name in table and table.dtypes[table.position(name)].name == "geometry":
            geometry = Geometry.of(name, data[name].array, in_degrees)
            text, origin = syntax.text, node.token.origin
            both = "`{}` + `{}`".format(*geometry.columns)
            rewritten = text[: origin.start] + both + text[origin.end :]
            others = data.drop(columns=list(geometry.columns), errors="ignore")
            return rewritten, with_centroids(geometry, others), geometry
    return formula, data, None


def with_centroids(geometry: Geometry | None, data: Any) -> Any:
    """The table, with whichever columns of centroids it lacks."""
    if geometry is None:
        return data
    if isinstance(data, pd.Series) and data.dtype.name == "geometry":
        data = data.to_frame(geometry.name)
    table = Table(data, "new data")
    if all(name in table for name in geometry.columns):
        return table.frame
    if (found := shapes_in(table, geometry.name)) is None:
        raise DataError(
            f"The new data has no column named {geometry.name!r}. Give its shapes, or "
            "their centroids as {!r} and {!r}.".format(*geometry.columns)
        )
    columns = dict(zip(geometry.columns, geometry.centroids(found[1]).T, strict=True))
    return table.frame.assign(**{k: v for k, v in columns.items() if k not in table})


def _bare(text: str) -> str:
    """A column's name, out of any backticks or Q()."""
    quoted = re.fullmatch(r"""Q\(\s*(["'])(.*)\1\s*\)""", text)
    return quoted[2] if quoted else text.strip("`")


def _eastward(vertices: Floats) -> Floats:
    return np.column_stack([vertices[:, 0] % 360, vertices[:, 1]])
