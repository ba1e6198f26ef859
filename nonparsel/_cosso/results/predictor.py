"""A fit's linear predictor, without its offset."""

from dataclasses import dataclass
from functools import cached_property

from ..._runtime.arrays import Floats
from ..._runtime.parallel import single_threaded_blas
from ..ceiling import held_down
from ..dependence.effects import RandomEffects
from .part import Part


@dataclass(frozen=True, eq=False)
class LinearPredictor(Part):
    random: RandomEffects

    def at(self, x: Floats) -> Floats:
        fit = self.state.fit
        linear = fit.intercept + self.state.basis.times(x, fit.beta)
        linear = held_down(self.design, self.state, x, linear)
        return linear + self.random.total(x) if self.random.cells else linear

    @cached_property
    def fitted(self) -> Floats:
        """At the fitted rows, so a design without them refuses."""
        with single_threaded_blas():
            return self.at(self.design.rows().x)
