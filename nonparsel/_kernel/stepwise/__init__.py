"""Refinement: the stepwise search with which the rodeo, MEKRO and IFBIS end."""
