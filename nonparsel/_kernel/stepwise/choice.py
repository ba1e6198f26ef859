"""A model that refinement can choose."""

from dataclasses import dataclass, replace

import numpy as np

from ..._runtime.arrays import Floats
from ..._runtime.stored import stored
from ..smoothing.scale import Scale, rescaled
from ..smoothing.smoother import Smoother


@stored("RodeoChoice")
@dataclass(frozen=True, eq=False)
class Choice:
    """Variables in the kernel, with bandwidths, and variables in the linear part."""

    curved: tuple[int, ...]
    bandwidths: Floats
    linear: tuple[int, ...]
    coefficients: Floats  # one for every column of the data
    scales: tuple[Scale, ...]  # one for every variable
    score: float = np.inf

    def kernel(self, data: Smoother) -> Smoother:
        """The smoother in the curved variables, of the response as it is."""
        kernel = data.restricted(np.array(self.curved, dtype=np.intp), self.bandwidths)
        return kernel.rescaled([self.scales[j] for j in self.curved])

    def smoother(self, data: Smoother) -> Smoother:
        """The kernel fit to what the linear part leaves."""
        line = data.expand(rescaled(data.x, self.scales)) @ self.coefficients
        return self.kernel(replace(data, y=data.y - line))

    def moved(self, scales: dict[int, Scale]) -> Choice:
        """The choice with some variables on other scales."""
        every = tuple(scales.get(j, scale) for j, scale in enumerate(self.scales))
        return replace(self, scales=every)
