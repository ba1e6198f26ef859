"""Name the terms of an expanded formula."""

from collections import Counter

from ..parse.algebra import Product
from ..spec import Term, Variable


def labelled(
    products: list[Product],
    places: dict[int, int],
    variables: list[Variable],
    surfaces: dict[int, Term],
) -> tuple[Term, ...]:
    """Label the products. Factors are never smooth, which can make two the same."""
    terms: dict[object, Term] = {}
    for product in products:
        if surface := surfaces.get(product[0][0]):
            own = tuple(places[j] for j in surface.variables)
            terms[surface] = surface._replace(variables=own)
            continue
        if len(product) == 1:  # The common case, kept quick for very wide tables.
            j = places[product[0][0]]
            name = variables[j].name
            if product[0][1] and not variables[j].is_factor:
                terms[j, True] = Term(variables[j].as_curve, (j,), (True,))
            else:
                terms[j, False] = Term(name, (j,), (False,))
            continue
        placed = [(places[j], smooth) for j, smooth in product]
        atoms = dict.fromkeys((j, s and not variables[j].is_factor) for j, s in placed)
        names = [variables[j].as_curve if s else variables[j].name for j, s in atoms]
        positions, smooth = zip(*atoms, strict=True)
        key = frozenset(atoms) if len(atoms) > 1 else next(iter(atoms))
        terms.setdefault(key, Term(":".join(names), positions, smooth))
    labels = {"Intercept", *(term.label for term in terms.values())}
    if len(labels) > len(terms):
        return tuple(terms.values())
    # A column can be named "log(x)", "a:b" or "Intercept": quote it where it clashes.
    counts = Counter(["Intercept", *(term.label for term in terms.values())])
    return tuple(
        term._replace(label=f"`{term.label}`")
        if counts[term.label] > 1
        and variables[term.variables[0]].columns == (term.label,)
        else term
        for term in terms.values()
    )
