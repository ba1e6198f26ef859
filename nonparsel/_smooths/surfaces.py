"""An isotropic surface as one table, with a prior for each of a few ranges."""

from dataclasses import dataclass

import numpy as np

from .._formula import Term
from .._runtime.arrays import Floats
from .._runtime.stored import stored
from .isotropic import IsotropicBasis
from .sphere import on_earth
from .tables import Features, NodeTable

# One range for each of the learned prior's shapes.
RANGES = 5
# A surface starts with so many functions, which see about five waves along each side.
FIRST_RANK = 100
# They are held at every row, so it is given no more past so many cells, or 400 MB.
MOST_CELLS = 50_000_000


@stored("COSSOField")
@dataclass(frozen=True, eq=False)
class Field(Features):
    """The functions of ``basis``, over so many distinct ``sites`` in two variables.

    On the sphere, ``variable`` is the latitude and ``other`` the longitude.
    """

    other: int
    on_sphere: bool
    sites: int
    basis: IsotropicBasis

    def positions(self, x: Floats) -> Floats:
        points = _points(x[:, [self.variable, self.other]], self.on_sphere)
        return self.basis.at(points)[1:].T


def surface_table(term: Term, x: Floats, rank: int) -> NodeTable:
    """``x`` has the term's two variables. The functions' sizes mix all the ranges."""
    assert term.surface is not None
    (first, second), on_sphere = term.variables, term.surface.on_sphere
    sites = np.unique(_points(x, on_sphere), axis=0)
    basis = IsotropicBasis.of(sites, rank, len(x), RANGES)
    field, variances = (
        Field(first, second, on_sphere, len(sites), basis),
        basis.spectra.mean(axis=0),
    )
    return NodeTable(field, "surface", np.diag(np.sqrt(variances)), variances)


def _points(x: Floats, on_sphere: bool) -> Floats:
    return on_earth(x[:, 1], x[:, 0]) if on_sphere else x
