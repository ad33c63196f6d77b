"""The moves of the search, in the order of their first turns."""

from pyomo_lpcc.search.moves import (
    flip,
    followers,
    kick,
    mip,
    recombine,
    restart,
    swaps,
    tilt,
    tree,
    walk,
    windows,
)

MOVES = tuple(
    module.MOVE
    for module in (tree, restart, walk, windows, swaps, kick, recombine, followers, flip, tilt, mip)
)
