"""A candidate term while the prior is learned: its columns, evidence and site."""

import numpy as np
from scipy.special import expit

from ..._core.sites import Site
from ..._penalized import Blocks
from ..._penalized.bounds import FLAT, KEPT_CURVE
from ..._runtime.arrays import Bools, Floats
from ..._smooths.candidates import Block, CandidateBlocks
from ..._smooths.margins import signed
from ..._smooths.tensor_products import Component, mixed, stacked
from . import prior

# A term is built with room for this multiple of its size, and for the least of them.
ROOM, LEAST_REACH = 6.0, 100.0
# It is built again when it would need this multiple of that room.
SLACK = 2.0
# A column is built if its ratio of signal to noise would then be above this.
LEAST_SIGNAL = 0.5
# A term that spends this share of its last block's columns is given more, unless that
# is only so few degrees of freedom.
FILLED, FEWEST_FILLED = 0.35, 6
# So is one that spends this share of any block, as many of whose columns have signal.
# If it can have no more, it is reported.
FULL = 0.85
# A kept term is reported, and fitted, as a line if that has this probability.
STRAIGHT = 0.5
# A direction that spends less than this degree of freedom is left out of the site.
LEAST_EDF = 0.05
# The same for the wider prior that intervals take.
LEAST_DOUBT = 0.02
# A curve's has this share of the variance between its shapes and sizes. Most of that is
# about smoothness, and comes back as the distance of a rougher fit from the estimate.
DOUBT_SHARE = 0.5
# A site moves this share of the way in a round, since all move at once. That of a term
# which is this sure, twice running, may move the whole way: a lag would shrink it.
STEP, SURE = 0.6, 0.99
# Rivals can swing in and out together. So the step is halved when a move undoes this
# share of the last, and otherwise it recovers by this factor.
UNDONE, RECOVERY = 0.5, 1.2
# This only saves time. A site stays as it is while its weights are this near.
SAME_WEIGHTS, SAME_SCALE = 0.05, 0.1


class Candidate:
    """``chances`` has the posterior weights of the shapes and sizes.

    ``odds`` are the log odds that the term matters. ``noise`` is that at the rows on
    which it rests, over the usual noise, as a mean of so many ``readings``.
    ``bend_noise`` is the same for a curve's departure from a line, if that is read.
    ``size`` is its usual one, if it matters.
    """

    layout: Blocks
    _variances: Floats
    _built: Floats
    _totals: Floats
    _root: Floats
    _stack: Component | None

    def __init__(
        self, candidates: CandidateBlocks, j: int, is_kept: bool, size: float = 0.0
    ) -> None:
        term = candidates.formula.terms[j]
        self.candidates, self.j, self.is_kept = candidates, j, is_kept
        self.order, self.whole = term.order, candidates.blocks_of(j)
        # A surface in a constant column would only repeat the other column's curve.
        is_product = self.order > 1 and all(term.smooth) and not is_kept
        self._is_empty = (
            is_product and not np.ptp(candidates.x[:, term.variables], axis=0).all()
        )
        self.is_surface = term.surface is not None
        self.is_flat = is_kept and not candidates.formula.is_smoothed(term)
        self.is_free, self.is_out, self.is_straight = not is_kept, False, False
        self.odds, self.noise = np.inf if is_kept else -np.inf, 1.0
        self.factors = np.zeros((len(prior.SHAPES), len(prior.SIZES)))
        self.chances = np.zeros(self.factors.shape)
        self._step, self._lag, self._last_move = STEP, 0.0, 0.0
        self.readings, self.mixing = 0, np.empty((0, 0))
        self.bend_noise = np.inf
        self.given_present = prior.Weights.first().slab
        self.size = prior.mean_size(self.given_present)
        names = tuple(block.shape for block in self.whole)
        is_curved = tuple(candidates[block].is_smooth for block in self.whole)
        self.shares, self.is_bent, self.shape_of = prior.shapes_of(names, is_curved)
        self._merge = np.eye(len(self.shares))[self.shape_of].T
        self.blocks: list[Block] = []
        self.site: Site | None = None
        self._component: tuple[Component, float] | None = None
        self._build(max(ROOM * size, LEAST_REACH))

    @property
    def probability(self) -> float:
        return float(expit(self.odds))

    @property
    def range(self) -> float:
        """A surface's, as the geometric mean of its shapes'."""
        field = self.candidates.field(self.whole[0])
        assert field is not None
        chances = self.given_present.sum(axis=1)
        return float(np.exp(chances @ np.log(field.basis.lengths)))

    @property
    def rank(self) -> int:
        return 0 if self.site is None or self.is_out else self.site.rank

    @property
    def edf(self) -> float:
        return self.site.edf if self.site and self.rank else 0.0

    def orthogonal_variances(self) -> Floats:
        """Its coefficients' posterior variances, were its columns orthogonal."""
        if self.is_out or self.site is None:
            return np.zeros(self.layout.width)
        prior_variances = self.size * self._shape_variances
        return self._over_shapes(prior_variances / (1 + self.size * self._signals))

    def grow(self) -> bool:
        """Build more columns if its size needs them. Say if it did."""
        before, whole = self.blocks, self.whole.copy()
        for k, (block, count) in enumerate(zip(whole, self._determined(), strict=True)):
            own = self.candidates[block]
            spent = min(count, self.edf)
            is_filled = spent > FULL * own.size
            # The last is the roughest, and may only be making up for the others.
            if block == whole[-1] and self.whole == whole:
                is_filled |= spent > FILLED * own.size > FEWEST_FILLED
            if own.is_smooth and is_filled:
                self.whole[k] = self.candidates.enlarged(block) or block
        if self.whole != whole or ROOM * self.size > SLACK * self.reach:
            self._build(max(ROOM * self.size, self.reach), self.site)
        return self.blocks != before

    def trim(self) -> None:
        """Give up the columns that its size has no use for, and keep its site."""
        reach = max(ROOM * self.probability * self.size, LEAST_REACH)
        if self.site is None or self.is_flat or SLACK * reach > self.reach:
            return
        root, before = self.site.root, self.layout
        self._build(reach, self.site)
        if self.site is None:
            parts = (root[:, before[k]][:, :n] for k, n in enumerate(self.layout.sizes))
            self._root = np.hstack(list(parts))

    def prepare(self, diagonal: Floats, most_variance: float) -> None:
        """For sums with this diagonal, to which each shape's variance is scaled."""
        if self.is_out:
            return
        totals = self._variances @ diagonal / self._built
        if self.site and all(abs(totals - self._totals) <= SAME_SCALE * self._totals):
            return
        self._totals, self._component = totals, None
        root = self._root if self.site is None else self.site.root
        self.is_new = self.site is None and not len(root)
        if self._is_empty or not totals.max() > 0:
            self.is_out, self.is_free, self.odds = True, False, -np.inf
            return
        if self.is_flat:
            root = np.eye(len(diagonal)) * np.sqrt(FLAT / diagonal.sum())
        variances = self._variances / np.where(totals > 0, totals, np.inf)[:, None]
        self.site, self._signals = Site(np.sqrt(variances), root), variances * diagonal
        self._shape_variances = variances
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
            max(self.noise / self.bend_noise, 1.0) ** 0.5,
        )
        self.factors = np.where(self.allowed, found[self.shape_of], -np.inf)
        if self.is_straight:
            self.factors[self.shape_of != self.shape_of[0]] = -np.inf

    def believe(self, odds: float, given_present: Floats) -> None:
        """Take new posterior weights, and choose the step towards them."""
        assert self.site is not None
        was_sure, before = self.probability > SURE, self.chances
        self.odds, self.given_present = odds, given_present
        self.size = prior.mean_size(given_present)
        self.chances = self.probability * given_present
        change = self.chances - before
        # The weights' total scales a large fit.
        self._lag += max(np.abs(change).sum(), change.sum() ** 2 * self.size)
        is_sure = was_sure and self.probability > SURE
        if self.site.turned < -UNDONE * self._last_move:
            self._step /= 2
        elif is_sure and self._step >= STEP:
            self._step = 1.0
        else:
            self._step = min(RECOVERY * self._step, STEP)
        self._last_move = max(self.site.moved, SAME_WEIGHTS**2)

    def advance(self, is_changed: bool) -> bool:
        """Step the site if its weights or its information have changed. Say if so."""
        self._lag += 2 * SAME_WEIGHTS * is_changed
        if is_behind := self._lag > SAME_WEIGHTS:
            self.match(self._step)
        return is_behind

    def match(self, step: float = 1.0) -> None:
        assert self.site is not None
        least = LEAST_EDF * min(step / STEP, 1.0)
        self.site.match(self._merge @ self.chances, prior.SIZES, least, step)
        self._lag, self.is_new = min(self._lag, 2.0) * (1 - step), False
        self._component = None

    def component(self) -> tuple[Component, float]:
        """The site as columns that share one prior variance, and that variance."""
        assert self.site is not None
        if self._component is None:
            root, first = self.site.root, self.candidates[self.blocks[0]]
            if first.is_smooth or root[:, first.size :].any():
                component, theta = self._combined(root)
                self.mixing = root / np.sqrt(theta)
            else:  # Every level keeps its column.
                theta = float(np.exp(np.log((root**2).sum(axis=1)).mean()))
                component, self.mixing = first, np.eye(first.size, self.layout.width)
            self._component = component, theta
        return self._component

    def bend(self) -> tuple[Component, float, Floats] | None:
        """A curve's first bend, with its prior variance and its ``mixing``."""
        names = [block.shape for block in self.blocks]
        if self.order > 1 or self.candidates.copies > 1 or "range" not in names:
            return None
        second = np.arange(self.layout.width)[self.layout[names.index("range")]][1:2]
        if not (variance := self._shape_variances[:, second].max(initial=0)):
            return None
        root = np.eye(self.layout.width)[second] * np.sqrt(LEAST_REACH * variance)
        component, theta = self._combined(root)
        return component, theta, root / np.sqrt(theta)

    def doubt(self, dispersion: float) -> tuple[Component, float] | None:
        """The same, widened by the doubt about its presence, its shape and its size."""
        if self.is_out or self.site is None or not self.site.is_informed:
            return self.component() if self.rank else None
        is_curve = self.candidates[self.blocks[-1]].is_smooth
        root = self.site.widened(
            self._merge @ self.chances,
            prior.SIZES,
            LEAST_DOUBT,
            dispersion / (DOUBT_SHARE if is_curve else 1.0),
            ROOM * self.size,
        )
        return self._combined(signed(root.T).T) if len(root) else None

    def _combined(self, root: Floats) -> tuple[Component, float]:
        parts = [self.candidates[block] for block in self.blocks]
        theta = float(np.sum(root**2 @ np.concatenate([c.variances for c in parts])))
        is_used = self.layout.sums(np.abs(root).sum(axis=0)) > 0
        spent = (self._determined() + 1e-9) * [part.is_smooth for part in parts]
        lead = parts[int(np.argmax(spent * is_used))]
        self._stack = self._stack or stacked(parts)
        return mixed(self._stack, root / np.sqrt(theta), lead), theta

    def straighten(self) -> bool:
        """Allow only a line from now on, if that is likelier than not. Say if so."""
        is_line = self.shape_of == self.shape_of[0]
        if (
            is_line.all()
            or self.is_surface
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
        if field := self.candidates.field(self.whole[-1]):
            distinct = [field.sites]
        else:
            smooth = (m.variable for m in last.margins if m.is_smooth)
            distinct = [int(self.candidates.curves(j).distinct) for j in smooth]
        return bool(
            self.edf > FULL * last.size
            and self.candidates.enlarged(self.whole[-1]) is None
            and any(count > last.size + 1 for count in distinct)
        )

    def _determined(self) -> Floats:
        """Each block's expected number of columns with more signal than noise."""
        return self.layout.sums(self._over_shapes(self.size * self._signals > 1))

    def _over_shapes(self, values: Floats | Bools) -> Floats:
        """The mean of a row for each distinct shape, if the term matters."""
        return self._merge @ self.given_present.sum(axis=1) @ values

    def _build(self, reach: float, site: Site | None = None) -> None:
        before, self._stack, copies = self.blocks, None, self.candidates.copies
        self.reach, self.blocks, used, built = reach, [], [], []
        for block, shares in zip(self.whole, self.shares.T, strict=True):
            component = self.candidates[block]
            own = np.maximum(component.variances, 1e-300)
            profiles = np.where(
                self.is_bent, np.minimum(own, own[: 2 * copies].min()), own
            )
            if field := self.candidates.field(block):
                profiles = field.basis.spectra.repeat(copies, axis=1)
            profiles *= (shares / profiles.sum(axis=1))[:, None]
            wanted = profiles * reach > LEAST_SIGNAL
            wanted[:, : copies if component.is_smooth else None] = True
            count = int(np.flatnonzero(wanted.any(axis=0))[-1]) + 1
            leading = count // copies * (count < component.size)
            self.blocks.append(block._replace(leading=leading))
            used.append((profiles * wanted / own)[:, :count] * (own[:count] > 1e-300))
            built.append((profiles * wanted).sum(axis=1))
        self.layout = Blocks([own.shape[1] for own in used])
        self._variances, self._built = np.hstack(used), np.sum(built, axis=0)
        self.site = site if self.blocks == before else None
        self._root = np.empty((0, self.layout.width))


def blocks_of(terms: list[Candidate]) -> list[Block]:
    return [block for term in terms for block in term.blocks]
