"""The order in which a search takes the rows.

With tied rows and narrow bandwidths, the leave-one-out error has many minima, and
rounding can decide which one a search reaches. So every sum is taken in one order.
"""

from .._rows import Dependence
from .._runtime.arrays import Ints


def search_order(order: Ints, groups: Ints | None) -> tuple[Ints, Ints | None]:
    """The rows with each group's together, and those rows' groups numbered afresh.

    ``order`` depends on what the rows hold, and not on where they stand.
    """
    if groups is None:
        return order, None
    dependence = Dependence.among(order, groups)
    return dependence.order, dependence.units[dependence.order]
