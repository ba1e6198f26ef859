"""What the units' own scores say of a variance, where the covariance may be wrong."""

from functools import partial

import numpy as np

from ..._runtime.arrays import Floats
from ..scores import Scores
from ..unit_noise import PRIOR_UNITS, inflation, moved_units
from .precision import Precision, Source

# Where the user has modelled the dependence, the sandwich has this share of a variance.
MODELLED_SHARE = 0.5
# With this many units for each degree of freedom, the fit takes too little of their
# scores to be worth putting back. Nor is a direction that spends less than the second.
UNITS_AN_EDF, LEAST_EDF = 50, 0.05


def unit_scores(
    precision: Precision, source: Source, prior: Floats, dispersion: float, share: float
) -> Scores:
    """X'Pe, where ``source`` has the columns X and then the residuals.

    ``prior`` has the coefficients' prior precisions. Up to a ``share`` of the answer is
    the sandwich over the units, and the rest is the fitted covariance's own. Each is
    raised for having been estimated, which widens intervals about as Student's t does.
    """
    structure = precision.structure
    gram = precision.absorbed(*precision.whitening.products(source))[:-1, :-1]
    if not share:
        return Scores.modelled(dispersion * gram)
    scale = 1 / np.sqrt(gram.diagonal() + prior)
    values, vectors = np.linalg.eigh((gram + np.diag(prior)) * scale * scale[:, None])
    root = scale[:, None] * vectors / np.sqrt(np.maximum(values, 1e-14))
    spherical, modelled, between = precision.spherical(source)[:, :-1], gram.copy(), 0.0
    for term, own in zip(structure.terms, structure.slices, strict=True):
        shared = spherical[own].T @ spherical[own]
        spent = float(np.sum(root * (shared @ root))) / term.size
        modelled += (inflation(term.count - spent) - 1) * shared
        between = max(between, spent)
    if (serial := precision.covariance.serial) is not None:
        # Bartlett's variance of an autocorrelation, carried to that of a long mean.
        rows = len(precision.weights) - float(np.sum(root * (gram @ root)))
        modelled *= inflation(rows * (1 - serial.decay**2) / 2)
    if not structure.is_nested:
        return Scores.modelled(dispersion * modelled)
    count = structure.dependence.count
    share *= count / (count + PRIOR_UNITS)
    edf, directions = np.linalg.eigh(root.T @ gram @ root)
    directions = (root @ directions)[:, edf > LEAST_EDF]
    if count > UNITS_AN_EDF * edf.sum():
        directions = directions[:, :0]
    products = _unit_products(precision, source, np.sqrt(dispersion) * directions)
    own, *taken = np.sqrt(share * inflation(count - between)) * products
    rest = sum((t.T @ t for t in taken), (1 - share) * dispersion * modelled)
    firsts = np.unique(structure.dependence.units, return_index=True)[1]
    return Scores(own.T @ own + rest, rest, partial(moved_units, own, firsts))


def _unit_products(precision: Precision, source: Source, directions: Floats) -> Floats:
    """The units' scores, and then what the fit took of them.

    That is the same for each of the posterior's ``directions`` in place of the
    residuals. With it their squares are unbiased where the fitted covariance is right.
    """
    structure, width = precision.structure, len(directions)
    scores = np.zeros((1 + directions.shape[1], structure.dependence.count, width))
    for rows, xt in precision.decorrelated(source):
        lines = [xt[-1], *directions.T @ xt[:-1]]
        for totals, line in zip(scores, lines, strict=True):
            structure.add_by_unit(totals, rows, xt[:-1] * line)
    return scores
