"""The default: one prior, learned from all the terms. docs/prior.rst has the equations.

``prior`` has its weights and ``terms`` each candidate. ``rounds`` learns it on fixed
sums, and ``learning`` alternates that with the rows and the ``shortlist``. Then come
``keeping``, and ``reselection`` for the bootstrap.
"""
