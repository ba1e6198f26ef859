"""The copula's fills as steps, which repeat `Imputation.fill` and `completions`."""

from collections.abc import Iterator, Sequence
from itertools import combinations_with_replacement

import numpy as np

from ..._formula import Formula
from ..._formula.copula.donors import Donors
from ..._formula.copula.normal import Normal
from ..._formula.evaluate.computing import inputs_of
from ..._formula.gaps import imputable
from ...exceptions import FormulaError
from .program import (
    Program,
    Value,
    clipped,
    dot,
    exponentials,
    place_of_largest,
    total,
)

# The steps grow with the cube of the scores. So many make a query of a few megabytes.
MOST_SCORES = 32


class Gaps:
    """``x`` has every predictor, without a value in a gap or at a new level."""

    def __init__(self, program: Program, formula: Formula, x: dict[int, Value]) -> None:
        assert formula.imputation is not None
        self.program, self.let, self.x = program, program.let, dict(x)
        self.formula, self.imputation = formula, formula.imputation
        #: Whether any row is predicted as a mean over draws.
        self.has_draws = False
        if (width := len(self.imputation.normal.mean)) > MOST_SCORES:
            raise FormulaError(
                f'This fit with missing="impute" cannot be exported: its fills rest on '
                f"{width} numbers and levels, and the most is {MOST_SCORES}. Fit again "
                "with only the selected variables."
            )

    def filled(self, needed: Sequence[int]) -> dict[int, Value]:
        """The variables, with the gaps of those that are ``needed`` filled."""
        variables, imputation = self.formula.variables, self.imputation
        can_fill = imputable(self.formula)
        gaps = {j: self._is_gap(j) for j in needed if can_fill[j]}
        is_drawn = imputation.flags is not None
        drawn = [j for j in gaps if is_drawn and not imputation.counts[j]]
        if drawn:
            self._draw({j: gaps[j] for j in drawn})
        rest = [j for j in gaps if j not in drawn]
        fills: dict[int, Value] = {
            j: len(variables[j].levels) - 1 for j in rest if variables[j].has_gap_level
        }
        for _, own, weights in self._laws([j for j in rest if j not in fills]):
            for j, values in own.items():
                if variables[j].is_factor:
                    likeliest = place_of_largest(self.program, weights)
                    fills[j] = ["pick", likeliest, *values]
                else:
                    low = values[0]
                    rise = dot((value - low for value in values), weights)
                    fills[j] = ["+", low, ["/", rise, total(weights)]]
        for j, fill in fills.items():
            self._put(j, gaps[j], fill)
        flags = self.formula.flags.items()
        return self.x | {flag: gaps[j] for flag, j in flags if j in gaps}

    def _is_gap(self, j: int) -> Value:
        """A new level, or the logarithm of a negative number, is no gap."""
        variable = self.formula.variables[j]
        given = ["*", 1, *(["given", name] for name in inputs_of(variable))]
        is_gap = ["*", ["missing", self.x[j]], ["-", 1, given]]
        return self.let(f"{variable.name} is a gap", is_gap)

    def _put(self, j: int, is_gap: Value, fill: Value) -> None:
        name = f"{self.formula.variables[j].name}, filled"
        self.x[j] = self.let(name, ["if", is_gap, fill, self.x[j]])

    def _draw(self, gaps: dict[int, Value]) -> None:
        """A variable that had no gap in the fit takes one likely value in each draw."""
        self.has_draws = True
        laws = list(self._laws(list(gaps)))
        draw = self.let("draw", ["draw", ["<", 0, total(gaps.values())]])
        for margin, own, weights in laws:
            level = ["pick", draw, *self.imputation.levels_of(margin).tolist()]
            sums = [total(weights[: k + 1]) for k in range(len(weights))]
            target = self.let("target", ["*", level, sums.pop()])
            donor = self.let("donor", total(["<", each, target] for each in sums))
            for j, values in own.items():
                self._put(j, gaps[j], ["pick", donor, *values])

    def _laws(
        self, wanted: Sequence[int]
    ) -> Iterator[tuple[Donors, dict[int, list[float]], list[Value]]]:
        """Margins, their donors' values of the wanted variables, and their weights."""
        scores = [s for margin in self.imputation.margins for s in self._scores(margin)]
        laws = _conditional(self.program, self.imputation.normal, scores)
        for margin, place in self.imputation.places():
            columns = zip(margin.variables, margin.values.T.tolist(), strict=True)
            if own := {j: values for j, values in columns if j in wanted}:
                parts = [part for law in laws[place] for part in law]
                powers = margin.scores[:, :, None] ** np.array([1, 2])
                logs = (
                    total([float(np.log(share)), dot(each.ravel(), parts)])
                    for share, each in zip(margin.shares, powers, strict=True)
                )
                yield margin, own, exponentials(self.program, logs)

    def _scores(self, margin: Donors) -> Iterator[Value]:
        x, values = self.x[margin.variables[0]], margin.values[:, 0].tolist()
        for scores in margin.scores.T.tolist():
            if margin.is_factor:
                score = ["pick", ["+", ["match", x, values], 1], None, *scores]
            else:
                score = ["curve", clipped(x, values[0], values[-1]), values, scores]
            yield self.let("score", score)


def _conditional(
    program: Program, normal: Normal, scores: Sequence[Value]
) -> list[tuple[Value, Value]]:
    """Each score's slope and bend, as `Donors.chances` has them, given the others.

    Any row can lack any scores, so each inverts its own part of the precision matrix.
    That is the sweep operator, on just those pivots whose scores are missing.
    """
    let, size, centres = program.let, len(scores), normal.mean.tolist()
    precision = np.linalg.inv(
        normal.loadings @ normal.loadings.T + np.diag(normal.noise)
    )
    lacks = [let("score is missing", ["missing", z]) for z in scores]
    pairs = zip(scores, centres, strict=True)
    residuals = [let("residual", ["else", ["-", z, mean], 0]) for z, mean in pairs]
    # The upper triangle, with a last column for the pull of the scores that are there.
    a: dict[tuple[int, int], Value] = {
        (i, j): float(precision[i, j])
        for i, j in combinations_with_replacement(range(size), 2)
    }
    a |= {(i, size): let("pull", dot(precision[i], residuals)) for i in range(size)}
    for k in range(size):
        row = [a[min(i, k), max(i, k)] for i in range(size + 1)]
        for (i, j), old in a.items():
            if k not in (i, j):
                new = ["-", old, ["/", ["*", lacks[k], row[i], row[j]], row[k]]]
            else:
                new = ["if", lacks[k], ["/", -1 if i == j else old, row[k]], old]
            a[i, j] = let("swept", new)
    laws = []
    for k, z in enumerate(scores):
        mean = ["else", z, ["-", centres[k], a[k, size]]]
        sharpness = let("precision", ["if", lacks[k], ["/", -1, a[k, k]], 1])
        bend = ["/", ["-", 1, sharpness], 2]
        laws.append((let("slope", ["*", mean, sharpness]), let("bend", bend)))
    return laws
