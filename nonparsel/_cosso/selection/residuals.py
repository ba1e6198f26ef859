"""What the terms in the model leave of each row, for a quick look at the others."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..._runtime.arrays import Floats
from ..._smooths.discretised import DiscretisedRows
from ..._smooths.tensor_products import Component

# From some rows, their weights and their gradients, to an array that adds over rows.
type Work = Callable[[DiscretisedRows, Floats, Floats], Floats]


class Residuals(Protocol):
    """The gradient is in units of the noise, with a line for each function."""

    @property
    def weight(self) -> float:
        """The total of the working weights."""

    def sums(self, components: Sequence[Component]) -> Floats:
        """Each line of the gradient times these columns."""

    def total(self, components: Sequence[Component], work: Work) -> Floats:
        """Of ``work``, which reads these components, over all of the rows."""


@dataclass(frozen=True, eq=False)
class RowResiduals:
    rows: DiscretisedRows
    weights: Floats
    gradients: Floats

    @property
    def weight(self) -> float:
        return float(self.weights.sum())

    def sums(self, components: Sequence[Component]) -> Floats:
        return np.array([self.rows.sums(components, own) for own in self.gradients])

    def total(self, components: Sequence[Component], work: Work) -> Floats:
        self.rows.locate(components)
        return self.rows.total(
            lambda part, chunk: work(chunk, self.weights[part], self.gradients[:, part])
        )
