"""Pyomo models of applications, written as their users would write them, for the benchmark.

``roads.py`` sets tolls, and is the shortest to read first. ``power.py`` has bidding and outages on
a power network. ``operation.py`` has a battery, an industrial site, a retailer and a membrane.

A seed must always give the same problem, because best known values are stored by seed. So the order
of the random draws, and of the components and their terms, must not change.
"""
