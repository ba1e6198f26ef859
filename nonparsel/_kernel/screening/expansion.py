"""The Gaussian kernel on [0, 1] as a short Fourier series."""

from dataclasses import dataclass

import numpy as np

from ..._core.marginal import basis_at
from ..._runtime.arrays import Floats

# The kernel is below 1e-10 this many bandwidths out, and so is its spectrum.
REACH = 6.8
# In ranges. The expansion's length grows as one over the bandwidth.
SMALLEST_BANDWIDTH = 0.005


@dataclass(frozen=True, eq=False)
class KernelExpansion:
    """K(u, v) = sum over k of spectrum[k] * basis(u)[k] * basis(v)[k]."""

    frequency: float
    spectrum: Floats

    @classmethod
    def of(cls, bandwidth: float) -> KernelExpansion:
        # The period keeps the kernel's repeats out of reach of [-1, 1].
        period = 1 + REACH * bandwidth
        frequency = 2 * np.pi / period
        harmonics = np.arange(int(REACH / (frequency * bandwidth)) + 1)
        height = 2 * np.sqrt(2 * np.pi) * bandwidth / period
        spectrum = height * np.exp(-0.5 * (harmonics * frequency * bandwidth) ** 2)
        spectrum[0] /= 2
        return cls(frequency, np.repeat(spectrum, 2)[1:])

    def basis(self, u: Floats) -> Floats:
        return basis_at(u, self.frequency, len(self.spectrum) // 2)

    def root(self, u: Floats) -> Floats:
        """The fewest rows R for which R'R is the kernel matrix of ``u``."""
        root = np.sqrt(self.spectrum)[:, None] * self.basis(u)
        values, vectors = np.linalg.eigh(root @ root.T)
        return vectors[:, values > 1e-12 * values[-1]].T @ root


@dataclass(frozen=True, eq=False)
class GridSmoother:
    """The smoother of n equally spaced points, which all untied ranks share.

    With S = A B', the residual sum of squares is y'y - (2 A'y - A'A B'y)' B'y.
    """

    factors: Floats
    gram: Floats
    trace: float

    @classmethod
    def of(cls, kernel: KernelExpansion, n: int) -> GridSmoother:
        right = kernel.root(np.linspace(0, 1, n))
        mass = right.sum(axis=1) @ right
        left = right / mass
        factors = np.ascontiguousarray(np.vstack([left, right]).T)
        return cls(factors, left @ left.T, float(np.sum(1 / mass)))

    def explained(self, y: Floats) -> Floats:
        """y'y less the residual sum of squares, for each row of ``y``."""
        products, rank = y @ self.factors, len(self.gram)
        left, right = products[:, :rank], products[:, rank:]
        return np.einsum("jk,jk->j", 2 * left - right @ self.gram, right)
