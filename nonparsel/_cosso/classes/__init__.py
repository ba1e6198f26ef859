"""Ordinal and multinomial responses. docs/classes.rst has the models.

``estimator`` gives the learned prior their working model, and ``reference`` is their
case of the reference model. ``coefficients``, ``draws`` and ``proportional_odds`` read
it, for the ``results`` and their ``figures``.
"""
