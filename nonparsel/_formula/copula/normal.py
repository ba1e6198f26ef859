"""A normal law of many scores, fitted by EM to rows that each lack some of them."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._runtime.arrays import Bools, Floats, Ints
from ..._runtime.parallel import blocks
from ..._runtime.stored import stored

# Up to so many scores the covariance has full rank, at about the cost of a fit's own
# Gram matrix. Of more it keeps so many principal components.
MOST_FULL, RANK = 128, 16
# EM stops once a step moves the scores in the gaps by half of their sampling error.
# Principal components start at random, and first take a few steps to align.
SETTLED, ALIGNED, MOST_STEPS = 0.01, 3, 20
# This only trades memory for speed.
CHUNK_CELLS = 1 << 20


@stored("GapNormal")
@dataclass(frozen=True, eq=False)
class Normal:
    """The covariance is ``loadings @ loadings.T`` plus the diagonal ``noise``."""

    mean: Floats
    loadings: Floats
    noise: Floats

    @classmethod
    def fitted(cls, z: Floats) -> Normal:
        """To standardised scores, with NaN in the gaps.

        The covariance is shrunk as by one uncorrelated row for each column.
        """
        (rows, width), gaps = z.shape, np.isnan(z)
        trust, is_full = rows / (rows + width), width <= MOST_FULL
        filled, unseen = np.where(gaps, 0.0, z), np.diag(gaps.sum(axis=0)[:MOST_FULL])
        axes = np.random.default_rng(0).standard_normal((width, RANK))
        for step in range(MOST_STEPS):
            centred = filled - (mean := filled.mean(axis=0))
            if is_full:
                values, axes = np.linalg.eigh((centred.T @ centred + unseen) / rows)
                loadings = axes * np.sqrt(trust * np.maximum(values, 0.0))
                noise = np.full(width, 1 - trust)
            else:  # One step of subspace iteration to each of EM.
                loadings = centred.T @ np.linalg.qr(centred @ axes).Q
                axes = loadings = loadings * np.sqrt(trust / rows)
                noise = np.maximum(1 - (loadings**2).sum(axis=1), 1 - trust)
            law, total = cls(mean, loadings, noise), np.zeros(unseen.size)
            before = filled[gaps]
            for at, means, _, covariances in law._given(z, gaps):
                filled[at] = means
                if is_full:
                    cells = at[1][:, :, None] * width + at[1][:, None]
                    total += np.bincount(cells.ravel(), covariances.ravel(), len(total))
            unseen, moves = total.reshape(unseen.shape), filled[gaps] - before
            is_aligned = is_full or step >= ALIGNED
            if is_aligned and moves @ moves <= SETTLED**2 * len(moves):
                break
        return law

    def conditional(self, z: Floats) -> tuple[Floats, Floats]:
        """The mean and variance of each NaN in ``z``, given the rest of its row."""
        means, variances = z.copy(), np.ones(z.shape)
        for at, mean, variance, _ in self._given(z, np.isnan(z)):
            means[at], variances[at] = mean, variance
        return means, variances

    @cached_property
    def _root(self) -> Floats:
        """U, such that the precision is one over the noise, less UU' (Woodbury)."""
        scaled = self.loadings / self.noise[:, None]
        inner = np.eye(scaled.shape[1]) + self.loadings.T @ scaled
        return np.linalg.solve(np.linalg.cholesky(inner), scaled.T).T

    def _given(
        self, z: Floats, gaps: Bools
    ) -> Iterator[tuple[tuple[Ints, Ints], Floats, Floats, Floats]]:
        """For rows with as many gaps: those cells, their means and their variances.

        Last are each row's covariances, unless it has more gaps than the rank.
        """
        root, counts = self._root, gaps.sum(axis=1)
        rank, pulls = root.shape[1], np.where(gaps, 0.0, z - self.mean) @ root
        for count in np.unique(counts[counts > 0]).tolist():
            alike = np.flatnonzero(counts == count)
            for part in blocks(len(alike), max(CHUNK_CELLS // (count * rank), 1)):
                rows = alike[part]
                columns = np.flatnonzero(gaps[rows]).reshape(-1, count) % z.shape[1]
                _, firsts, pattern = np.unique(
                    columns.view(f"V{count * columns.itemsize}").ravel(), True, True
                )
                own, noise = root[columns[firsts]], self.noise[columns[firsts], None]
                turned = own.swapaxes(1, 2)
                if count <= rank:
                    covariance = np.linalg.inv(np.eye(count) / noise - own @ turned)
                    gain, variance = covariance @ own, covariance.diagonal(0, 1, 2)
                    covariance = covariance[pattern]
                else:
                    scaled, covariance = own * noise, np.empty(0)
                    gain = scaled @ np.linalg.inv(np.eye(rank) - turned @ scaled)
                    variance = noise[..., 0] + (gain * scaled).sum(axis=2)
                shift = np.einsum("ijk,ik->ij", gain[pattern], pulls[rows])
                at = rows[:, None], columns
                yield at, self.mean[columns] + shift, variance[pattern], covariance
