"""Rows that lie near each other, so that one search for neighbours serves them all."""

from scipy.spatial import cKDTree

from .._runtime.arrays import Floats, Ints

CLUSTER_SIZE = 64


def clusters(points: Floats, size: int = CLUSTER_SIZE) -> list[Ints]:
    """Positions of the points, in compact groups: the leaves of their k-d tree.

    Only a group of identical points can have more than ``size``.
    """
    leaves, nodes = [], [cKDTree(points, leafsize=size).tree]
    while nodes:
        node = nodes.pop()
        if node.lesser is None:
            leaves.append(node.indices)
        else:
            nodes += [node.greater, node.lesser]
    return leaves
