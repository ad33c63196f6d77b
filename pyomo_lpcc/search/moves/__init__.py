"""The moves of the search, in the order of their first turns."""

from pyomo_lpcc.search.moves import restart, tree, walk

MOVES = tuple(module.MOVE for module in (tree, restart, walk))
