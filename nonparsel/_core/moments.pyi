from .._runtime.arrays import Floats, Ints

def moment_fits(
    x: Floats,  # variables by rows: the numbers, then the factors' codes
    rates: Floats,  # 1 / (2 h^2) for each variable
    levels: Ints,  # 0 for a number
    weights: Floats,
    labels: Floats,
    cells: Ints,  # ascending; rows share one if they agree in every factor
    places: Ints,  # rows by terms: each term's coefficient, and last their count
    pairs: Ints,  # terms by terms, with y last: their product's column of the table
    table: Floats,  # rows by products, starting with 1, the sloped numbers and y
    others: Floats,  # rows by further responses; both are padded to a multiple of 4
    cut: float,  # the kernel is 0 below exp(-cut), for a cut of at most 700
    ridge: float,
    points: Floats,
    skipped: Floats,  # for each point, the label of the rows to leave out
    differentiate: bool,
) -> Floats:
    """A row for each point.

    It has the kernel's total and its largest weight, the point's squared Mahalanobis
    distance from the local centre, the squared slope of the rows' shares,
    h^3 times the derivative in each bandwidth, and the estimate of each response.
    """
