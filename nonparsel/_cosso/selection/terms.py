"""A candidate term while the prior is learned: its columns, evidence and site."""

from __future__ import annotations

import numpy as np
from scipy.special import expit

from ..._core.sites import Site
from ..._penalized import Blocks
from ..._penalized.bounds import KEPT_CURVE, UNPENALISED
from ..._runtime.arrays import Floats
from ..._smooths.candidates import SHAPES as BLOCK_NAMES
from ..._smooths.candidates import Block, CandidateBlocks
from ..._smooths.tensor_products import Component, combined
from . import prior

# A term is built with room for this multiple of its size, and for the least of them.
ROOM, LEAST_REACH = 10.0, 100.0
# It is built again when it would need this multiple of that room.
SLACK = 3.0
# A column is built if its ratio of signal to noise would then be above this.
LEAST_SIGNAL = 0.5
# A term that spends this share of its last block's columns is given more, unless that
# is only so few degrees of freedom.
FILLED, FEWEST_FILLED = 0.35, 6
# So is one that spends this share of any block, all of whose columns have signal. If it
# can have no more, it is reported.
FULL = 0.85
# A kept term is reported, and fitted, as a line if that has this probability.
STRAIGHT = 0.5
# A direction that spends less than this degree of freedom is left out of the site.
LEAST_EDF = 0.05


class Term:
    """``chances`` has the posterior weights of the shapes and sizes, as last damped.

    ``odds`` are the log odds that the term matters. ``noise`` is that at the rows on
    which it rests, over the usual noise.
    """

    def __init__(
        self, candidates: CandidateBlocks, j: int, is_kept: bool, size: float = 0.0
    ) -> None:
        term = candidates.formula.terms[j]
        self.candidates, self.j, self.is_kept = candidates, j, is_kept
        self.order, self.whole = len(term.variables), candidates.blocks_of(j)
        # A surface in a constant column would only repeat the other column's curve.
        is_surface = self.order > 1 and all(term.smooth) and not is_kept
        self._is_empty = (
            is_surface and not np.ptp(candidates.x[:, term.variables], axis=0).all()
        )
        self.is_flat = is_kept and not any(term.smooth)
        self.is_free, self.is_out, self.is_straight = not is_kept, False, False
        self.odds, self.noise = np.inf if is_kept else -np.inf, 1.0
        self.factors = np.zeros((len(prior.SHAPES), len(prior.SIZES)))
        self.chances = np.zeros(self.factors.shape)
        self.given_present = prior.Weights.first().slab
        # Shapes that need a block which the term lacks take its nearest.
        names = [block.shape for block in self.whole]
        other = names.index("range" if "range" in names else "line")
        nearest = [names.index(s) if s in names else other for s in BLOCK_NAMES]
        shares = prior.SHAPES @ np.eye(len(names))[nearest]
        shares = (shares / shares.sum(axis=1, keepdims=True)).round(9)
        is_curved = np.array([candidates[block].is_smooth for block in self.whole])
        is_bent = prior.IS_BENT & (shares @ is_curved > 0)
        found, shape_of = np.unique(
            np.column_stack([shares, is_bent]), axis=0, return_inverse=True
        )
        self.shares, self.is_bent, self.shape_of = (
            found[:, :-1],
            found[:, -1:] > 0,
            shape_of.ravel(),
        )
        self._merge = np.eye(len(self.shares))[self.shape_of].T
        self.blocks: list[Block] = []
        self.site: Site | None = None
        self._build(max(ROOM * size, LEAST_REACH))

    @property
    def probability(self) -> float:
        return float(expit(self.odds))

    @property
    def size(self) -> float:
        """Its geometric mean, if the term matters."""
        return float(np.exp(self.given_present.sum(axis=0) @ np.log(prior.SIZES)))

    @property
    def rank(self) -> int:
        return 0 if self.site is None or self.is_out else self.site.rank

    @property
    def edf(self) -> float:
        return self.site.edf if self.site and self.rank else 0.0

    @property
    def staleness(self) -> float:
        """How far its weights are from its site's. Their total scales a large fit."""
        change = self.chances - self.matched
        return float(max(np.abs(change).sum(), change.sum() ** 2 * self.size))

    def grow(self) -> bool:
        """Build more columns if its size needs them. Say if it did."""
        before, whole = self.blocks, self.whole.copy()
        for k, (block, count) in enumerate(zip(whole, self._determined(), strict=True)):
            own = self.candidates[block]
            is_filled = count > own.size - 0.5 and self.edf > FULL * own.size
            is_filled |= (
                block == whole[-1] and self.edf > FILLED * own.size > FEWEST_FILLED
            )
            if own.is_smooth and is_filled:
                self.whole[k] = self.candidates.enlarged(block) or block
        if self.whole != whole or ROOM * self.size > SLACK * self.reach:
            self._build(max(ROOM * self.size, self.reach), self.site)
        return self.blocks != before

    def prepare(self, diagonal: Floats, most_variance: float) -> None:
        """For sums with this diagonal, to which each shape's variance is scaled."""
        if self.is_out:
            return
        totals = self._variances @ diagonal / self._built
        root = np.empty((0, len(diagonal))) if self.site is None else self.site.root
        self.is_new = self.site is None
        if self._is_empty or not totals.max() > 0:
            self.is_out, self.is_free, self.odds = True, False, -np.inf
            return
        if self.is_flat:
            root = np.eye(len(diagonal)) * np.sqrt(UNPENALISED / diagonal.sum())
        variances = self._variances / np.where(totals > 0, totals, np.inf)[:, None]
        self.site, self._signals = Site(np.sqrt(variances), root), variances * diagonal
        self.allowed = max(most_variance * totals.max(), 10 * KEPT_CURVE) >= prior.SIZES
        self.allowed &= KEPT_CURVE * self.is_kept <= prior.SIZES

    def weigh(
        self,
        gradient: Floats,
        directions: Floats,
        start: int,
        offset: int,
        dispersion: float,
    ) -> None:
        assert self.site is not None
        found = np.empty((len(self.shares), len(prior.SIZES)))
        self.site.weigh(
            gradient,
            directions,
            start,
            offset,
            prior.SIZES,
            dispersion * self.noise,
            found,
        )
        self.factors = np.where(self.allowed, found[self.shape_of], -np.inf)
        if self.is_straight:
            self.factors[self.shape_of != self.shape_of[0]] = -np.inf

    def match(self) -> None:
        assert self.site is not None
        self.site.match(self._merge @ self.chances, prior.SIZES, LEAST_EDF)
        self.matched, self.is_new = self.chances.copy(), False

    def component(self) -> tuple[Component, float]:
        """The site as columns that share one prior variance, and that variance."""
        assert self.site is not None
        root = self.site.root
        used = [k for k in range(len(self.blocks)) if root[:, self.layout[k]].any()]
        parts = [self.candidates[self.blocks[k]] for k in used]
        root = root[:, self.layout.take(np.array(used))[1]]
        if len(parts) == 1 and not parts[0].is_smooth:  # Every level keeps its column.
            return parts[0], float(np.exp(np.log((root**2).sum(axis=1)).mean()))
        theta = float(np.sum(root**2 @ np.concatenate([c.variances for c in parts])))
        spent = self._determined()[used]
        lead = int(np.argmax((spent + 1e-9) * [part.is_smooth for part in parts]))
        return combined(parts, root / np.sqrt(theta), lead), theta

    def straighten(self) -> bool:
        """Allow only a line from now on, if that is likelier than not. Say if so."""
        is_line = self.shape_of == self.shape_of[0]
        if (
            is_line.all()
            or self.is_straight
            or self.given_present[is_line].sum() < STRAIGHT
        ):
            return False
        self.is_straight = True
        self.chances = self.given_present * is_line[:, None]
        self.chances *= self.probability / self.chances.sum()
        self.match()
        return True

    def is_cramped(self) -> bool:
        """Whether it uses nearly all of a basis that can grow no more."""
        last = self.candidates[self.whole[-1]]
        curves = [
            self.candidates.curves(m.variable) for m in last.margins if m.is_smooth
        ]
        return bool(
            self.edf > FULL * last.size
            and self.candidates.enlarged(self.whole[-1]) is None
            and any(curve.distinct > last.size + 1 for curve in curves)
        )

    def _determined(self) -> Floats:
        """Each block's expected number of columns with more signal than noise."""
        chances = self._merge @ self.given_present.sum(axis=1)
        return self.layout.sums(chances @ (self.size * self._signals > 1))

    def _build(self, reach: float, site: Site | None = None) -> None:
        before = self.blocks
        self.reach, self.blocks, used, built = reach, [], [], []
        for block, shares in zip(self.whole, self.shares.T, strict=True):
            component = self.candidates[block]
            own = np.maximum(component.variances, 1e-300)
            profiles = np.where(self.is_bent, np.minimum(own, own[:2].min()), own)
            profiles *= (shares / profiles.sum(axis=1))[:, None]
            wanted = profiles * reach > LEAST_SIGNAL
            wanted[:, : 1 if component.is_smooth else None] = True
            count = int(np.flatnonzero(wanted.any(axis=0))[-1]) + 1
            self.blocks.append(block._replace(leading=count * (count < component.size)))
            used.append((profiles * wanted / own)[:, :count] * (own[:count] > 1e-300))
            built.append((profiles * wanted).sum(axis=1))
        self.layout = Blocks([own.shape[1] for own in used])
        self._variances, self._built = np.hstack(used), np.sum(built, axis=0)
        self.site = site if self.blocks == before else None


def blocks_of(terms: list[Term]) -> list[Block]:
    return [block for term in terms for block in term.blocks]
