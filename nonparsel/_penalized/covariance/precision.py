"""P, the inverse of the errors' covariance, applied without being formed.

The weights and the correlation in time are undone by whitening. The groups' effects are
then a ridge regression on Z with the curvature M = I + root' Z'Z root, which is sparse.
This is the formulation of Bates, Maechler, Bolker and Walker (2015).
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import sparse

from ..._core.sparse import gather, scatter
from ..._rows import Covariance, Serial, Structure
from ..._runtime.arrays import Floats, Ints
from ..._runtime.parallel import blocks
from ..columns import Columns
from ..gram import Tall
from .cholesky import Cholesky, lines_of

# It only trades memory for speed.
CHUNK_ROWS = 4096

# Some columns at any of the rows, as a new array of columns by rows.
Source = Callable[[Ints], Floats]


def source_of(columns: Columns, y: Floats) -> Source:
    """The columns (X, 1, y)."""
    return lambda rows: np.vstack([columns.matrix(rows), np.ones(len(rows)), y[rows]])


def source_from(xt: Floats) -> Source:
    return lambda rows: xt.take(rows, axis=1)


class Whitening:
    """Makes the errors independent and alike, apart from the groups' effects."""

    def __init__(
        self, structure: Structure, weights: Floats, serial: Serial | None
    ) -> None:
        self.order = structure.dependence.order
        self.roots = np.sqrt(weights[self.order])
        self.filter, self.logdet = None, 0.0
        if serial is not None:
            relative = (
                weights[self.order] / weights.mean() if serial.latent else np.ones(1)
            )
            self.roots /= np.sqrt(relative)
            self.filter = structure.dependence.whitener(serial, relative)
            self.logdet = self.filter.logdet + float(np.log(relative).sum())
        values = [term.values * self.roots[:, None] for term in structure.terms]
        if self.filter is None:
            z = structure.matrix(values)
        elif structure.is_steady:
            z = structure.matrix([self.filter(own.T).T for own in values])
        else:  # A pure autoregression looks one row back, so Z stays sparse.
            scale, decay = self.filter.scale, self.filter.decay
            diagonals = [scale, -scale[1:] * decay[:-1]]
            back = sparse.diags_array(diagonals, offsets=[0, -1], format="csr")
            z = back @ structure.matrix(values)
        self.ztz, self._z = z.T.tocsr() @ z, lines_of(z)

    def chunks(self, source: Source) -> Iterator[tuple[slice, Floats]]:
        """The whitened columns, in the structure's order of the rows."""
        forecast = None
        for rows in blocks(len(self.order), CHUNK_ROWS):
            xt = np.ascontiguousarray(source(self.order[rows]) * self.roots[rows])
            if self.filter is not None:
                forecast = np.zeros(len(xt)) if forecast is None else forecast
                self.filter.apply(xt, rows, forecast)
            yield rows, xt

    def products(self, source: Source, gram: bool = True) -> tuple[Floats, Floats]:
        """X'X, if it is wanted, and Z'X."""
        squares, shared = np.zeros(()), np.zeros((0, 0))
        for rows, xt in self.chunks(source):
            if not rows.start:
                shared = np.zeros((self.ztz.shape[0], len(xt)))
            scatter(*self._z_at(rows), np.ascontiguousarray(xt.T), shared, 1.0)
            squares = squares + (xt @ xt.T if gram else 0.0)
        return squares, shared

    def explained(self, rows: slice, effects: Floats) -> Floats:
        """Z times the effects, at one chunk of the rows."""
        found = np.zeros((rows.stop - rows.start, effects.shape[1]))
        gather(*self._z_at(rows), np.ascontiguousarray(effects), found, 1.0)
        return found

    def _z_at(self, rows: slice) -> tuple[Ints, Ints, Floats]:
        starts, places, values = self._z
        return starts[rows.start : rows.stop + 1], places, values


class Precision:
    """Effects are *spherical* where they have been scaled to independent unit priors.

    ``factor`` is that of M, and ``logdet`` that of V, less what the weights alone make
    of it.
    """

    def __init__(
        self,
        structure: Structure,
        weights: Floats,
        covariance: Covariance,
        whitening: Whitening | None = None,
    ) -> None:
        self.structure, self.weights, self.covariance = structure, weights, covariance
        self.whitening = whitening or Whitening(structure, weights, covariance.serial)
        self.root = structure.root(covariance.roots)
        self._constant: Floats | None = None
        if all(len(root) == 1 for root in covariance.roots):  # The root is diagonal.
            self._turned, curvature = self.root, self.whitening.ztz.copy()
            scales = self.root.data
            curvature.data *= scales.repeat(np.diff(curvature.indptr))
            curvature.data *= scales[curvature.indices]
        else:
            self._turned = structure.root([root.T for root in covariance.roots])
            curvature = self._turned @ self.whitening.ztz @ self.root
        self.factor = Cholesky(curvature + structure.identity)
        self.logdet = self.whitening.logdet + self.factor.logdet

    def absorbed(self, squares: Floats, shared: Floats) -> Floats:
        """X'PX, from what `Whitening.products` gives."""
        shared = self._turned @ shared
        return squares - shared.T @ self.factor.solve(shared)

    def least_squares(
        self, columns: Columns, y: Floats, intercept: bool = True
    ) -> Tall:
        sums = self.absorbed(*self.whitening.products(source_of(columns, y)))
        return Tall.from_sums(columns.blocks, sums, len(y), intercept)

    def spherical(self, source: Source) -> Floats:
        """Effects by columns: those that predict each column best."""
        if not self.structure.width:
            return np.empty((0, len(source(np.arange(1)))))
        shared = self.whitening.products(source, False)[1]
        return self.factor.solve(self._turned @ shared)

    def decorrelated(self, source: Source) -> Iterator[tuple[slice, Floats]]:
        """E such that EE' is X'PX, in chunks of the rows and then of the effects."""
        spherical = self.spherical(source)
        effects, rows = self.root @ spherical, slice(0, 0)
        for rows, xt in self.whitening.chunks(source):
            if len(effects):
                xt -= self.whitening.explained(rows, effects).T
            yield rows, xt
        if len(effects):
            count = len(self.weights)
            yield slice(count, count + len(effects)), spherical.T

    def weighted_sums(self, source: Source, weights: Floats) -> Floats:
        """X'PX, for each line of ``weights`` on the structure's units."""
        total = np.zeros(())
        for rows, xt in self.decorrelated(source):
            each = weights[:, self.structure.units[rows]]
            total = total + np.array([(xt * own) @ xt.T for own in each])
        return total

    def centred(self, xt: Floats) -> Floats:
        """All of `decorrelated` at once, with an intercept taken out of each column."""
        found = np.empty((len(xt), len(self.weights) + self.structure.width))
        for rows, part in self.decorrelated(source_from(xt)):
            found[:, rows] = part
        if self._constant is None:
            parts = self.decorrelated(lambda rows: np.ones((1, len(rows))))
            constant = np.concatenate([part[0] for _, part in parts])
            self._constant = constant / np.linalg.norm(constant)
        for line, share in zip(found, found @ self._constant, strict=True):
            line -= share * self._constant
        return found

    def times(self, values: Floats) -> Floats:
        """P times a vector."""
        whitening, found = self.whitening, np.empty(len(values))
        chunks = self.decorrelated(source_from(values[None]))
        left = np.concatenate([xt[0] for _, xt in chunks])[: len(values)]
        if whitening.filter is not None:
            left = whitening.filter.transposed(left)
        found[whitening.order] = left * whitening.roots
        return found

    def effects(self, residuals: Floats) -> list[Floats]:
        """For each term, groups by effects: the best predictions of them."""
        return self.by_term(self.spherical(source_from(residuals[None]))[:, 0])

    def by_term(self, spherical: Floats) -> list[Floats]:
        """In each term's own units, with groups and effects as the first two axes."""
        effects, structure = self.root @ spherical, self.structure
        return [
            effects[own].reshape(term.count, term.size, *spherical.shape[1:])
            for term, own in zip(structure.terms, structure.slices, strict=True)
        ]

    def predicted(self, residuals: Floats) -> Floats:
        """What the random effects add to each row."""
        structure, found = self.structure, np.zeros(len(residuals))
        if structure.predicted:
            pairs = zip(structure.terms, self.effects(residuals), strict=True)
            found[self.whitening.order] = sum(
                np.einsum("ij,ij->i", term.values, effects[term.codes])
                for term, effects in list(pairs)[: structure.predicted]
            )
        return found

    def row_variances(self) -> Floats:
        """The posterior variance of `predicted`, were all else known."""
        structure, found = self.structure, np.empty(len(self.weights))
        pairs = list(zip(structure.terms, self.covariance.roots, strict=True))
        values = np.hstack(
            [t.values @ root for t, root in pairs[: structure.predicted]]
        )
        columns = structure.columns[:, : values.shape[1]]
        found[self.whitening.order] = self._variances(columns, values)
        return found

    def effect_variances(self, k: int) -> Floats:
        """The same for the effects of term k, groups by effects."""
        own, root = self.structure.slices[k], self.covariance.roots[k]
        columns = np.arange(own.start, own.stop).reshape(-1, len(root))
        return np.column_stack([self._variances(columns, line[None]) for line in root])

    def _variances(self, columns: Ints, values: Floats) -> Floats:
        """Of sums of spherical effects: a row each of their places and multiples."""
        found = np.zeros(len(columns))
        for a, b in zip(*np.tril_indices(columns.shape[1]), strict=True):
            entries = self.factor.inverse_at(columns[:, a], columns[:, b])
            found += (1 + (b < a)) * values[:, a] * entries * values[:, b]
        return found
