"""Counts the entries in each column of a sparse LDL' factor, without forming the factor.

In the *elimination tree*, the parent of unknown j is the row of the first entry below the diagonal
in column j of the factor. Row i of the factor has an entry at every unknown on the tree's paths
from the entries of the matrix's row i up to i. So a column's count is the number of rows whose
paths pass through it.

Each row puts a mark of +1 where one of its paths begins, -1 where two of them merge, and -1 at the
parent of i. Its marks in the subtree of j then sum to 1 if a path passes through j, and else to 0.
With the unknowns numbered in preorder, a subtree is a range, and one running sum gives all counts.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import qdldl
import scipy.sparse as sp
from scipy.sparse.csgraph import minimum_spanning_tree

from pyomo_lpcc.problem import Indices, Vector


class _EliminationTree(NamedTuple):
    """Holds a forest by each unknown's *place*: its number in preorder, parents before children."""

    place: Indices  # by unknown
    subtree_size: Indices  # by unknown, counting itself
    parent_place: Indices  # by place; -1 for a root


def column_counts(pattern: sp.csr_array) -> Vector:
    """Return the number of entries, diagonal included, in each column of QDLDL's factor.

    ``pattern`` is symmetric, with a full diagonal. The columns come in QDLDL's order.
    """
    # QDLDL orders by both triangles and factors the upper one, which here is only a diagonal.
    ordering = qdldl.Solver(sp.tril(pattern, format="csc").astype(float), upper=True)
    order = ordering.factors()[2]
    del ordering
    lower = sp.tril(pattern[order][:, order], format="csr")
    tree = _elimination_tree(lower)
    by_place = (lower.data, tree.place[lower.indices], lower.indptr)
    lower = sp.csr_array(by_place, lower.shape).sorted_indices()

    # The marks of place p are kept at p + 1, so that those above a root have somewhere to go.
    length = len(tree.place) + 1
    marks = np.bincount(lower.indices + 1) - np.bincount(tree.parent_place + 1, minlength=length)
    # The path from each entry merges with that from the entry before it in its row.
    not_first = np.delete(np.arange(lower.nnz), lower.indptr[:-1])
    merges = _common_ancestors(tree, lower.indices[not_first - 1], lower.indices[not_first])
    marks -= np.bincount(merges + 1, minlength=length)

    totals = np.cumsum(marks, dtype=float)
    return totals[tree.place + tree.subtree_size] - totals[tree.place]


def _common_ancestors(tree: _EliminationTree, earlier: Indices, later: Indices) -> Indices:
    """Return the place of the lowest common ancestor of each two places, in no particular order.

    For places p < q, it is the least parent of the places p + 1 to q. That minimum is taken over
    two overlapping spans of 1, 2, 4... places, which together cover the range. A place is an
    unknown's number in the tree's preorder.
    """
    start = earlier + 1
    stop = later + 1
    span = 1
    least_parent = tree.parent_place  # over the span that begins at each place
    ancestors = [np.zeros(0, np.intp)]
    while len(start):
        is_covered = stop - start < 2 * span
        from_start = least_parent[start[is_covered]]
        up_to_stop = least_parent[stop[is_covered] - span]
        ancestors.append(np.minimum(from_start, up_to_stop))
        start = start[~is_covered]
        stop = stop[~is_covered]
        least_parent = np.minimum(least_parent[:-span], least_parent[span:])
        span *= 2
    return np.concatenate(ancestors)


def _elimination_tree(lower: sp.csr_array) -> _EliminationTree:
    """Build the elimination tree of the symmetric pattern that has this lower triangle."""
    size = lower.shape[0]
    # Going down the rows, only an entry that first joins two subtrees matters. Those entries
    # are a minimum spanning forest, if each is weighted by its row.
    weighted = sp.csr_array((lower.tocoo().row + 1.0, lower.indices, lower.indptr))
    joins = minimum_spanning_tree(weighted)
    del weighted
    columns, rows = np.sort(joins.nonzero(), axis=0)[:, np.argsort(joins.data)].tolist()

    ancestor = list(range(size))  # a shortcut towards the root of the subtree so far
    parent = [-1] * size
    subtree_size = [1] * size
    place = [0] * size  # at first counted from the parent's place
    for root, row in zip(columns, rows, strict=True):
        # Climb from the entry's column to the root of its subtree, and hang that below the row.
        while ancestor[root] != root:
            higher = ancestor[root]
            ancestor[root] = row
            root = higher
        ancestor[root] = row
        parent[root] = row
        place[root] = subtree_size[row]
        subtree_size[row] += subtree_size[root]

    # A parent has a higher number than its children, so it gets its final place first.
    next_root_place = 0
    for unknown in reversed(range(size)):
        if parent[unknown] < 0:
            place[unknown] = next_root_place
            next_root_place += subtree_size[unknown]
        else:
            place[unknown] += place[parent[unknown]]

    places = np.array(place)
    parents = np.array(parent)
    parent_place = np.empty(size, np.intp)
    parent_place[places] = np.where(parents < 0, -1, places[parents])
    return _EliminationTree(places, np.array(subtree_size), parent_place)
