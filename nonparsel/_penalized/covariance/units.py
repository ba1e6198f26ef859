"""What the units' own scores say of a variance, where the covariance may be wrong."""

from __future__ import annotations

from functools import partial

import numpy as np

from ..._runtime.arrays import Floats, Ints
from ..scores import Scores
from .precision import Precision, Source

# The fitted covariance counts as this many units beside them.
PRIOR_UNITS = 2.0
# Where the user has modelled the dependence, the sandwich has this share of a variance.
MODELLED_SHARE = 0.5
# A variance with fewer degrees of freedom than this would have no finite mean.
FEWEST_DEGREES = 2.5
# With this many units for each degree of freedom, the fit takes too little of their
# scores to be worth putting back. Nor is a direction that spends less than the second.
UNITS_AN_EDF, LEAST_EDF = 50, 0.05


def noise_ratio(scores: Floats, information: Floats, dispersion: float) -> float:
    """The spread of the units' ``scores`` over what the model expects; at least one."""
    expected = dispersion * float(information.sum())
    if not expected > 0:
        return 1.0
    shares = information / information.sum()
    left, scores = 1 - shares @ shares, scores - shares * scores.sum()
    degrees = left / (shares @ shares)
    excess = max(scores @ scores / (expected * max(left, 1e-9)) - 1, 0.0)
    return float(1 + excess * degrees / (degrees + PRIOR_UNITS))


def few_units(information: Floats, units: Ints, values: Floats) -> float:
    """A variance that few units show is itself in doubt, as under Student's t.

    That holds for the share of the rows' ``values`` that lies between the ``units``.
    """
    values, squares = values - values.mean(), float(information @ information)
    if not (squares > 0 and values.any()):
        return 1.0
    between = np.bincount(units, values) ** 2 @ (1 / np.bincount(units))
    doubt = inflation(float(information.sum()) ** 2 / squares - 1) - 1
    return float(1 + doubt * between / (values @ values))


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
    return Scores(own.T @ own + rest, rest, partial(_moved_scores, own, firsts))


def _moved_scores(scores: Floats, firsts: Ints, deviations: Floats) -> Floats:
    return scores.T @ deviations[firsts]


def inflation(degrees: float) -> float:
    """The variance of Student's t."""
    degrees = max(degrees, FEWEST_DEGREES)
    return degrees / (degrees - 2)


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
