"""The moves of the search, in the order of their first turns. Each is the module of that name."""

from importlib import import_module

from pyomo_lpcc.search.turn import Move

NAMES = "integers tree restart walk windows tangents swaps flip leap kick recombine"
MOVES: tuple[Move, ...] = tuple(
    import_module(f"pyomo_lpcc.search.moves.{name}").MOVE for name in NAMES.split()
)
