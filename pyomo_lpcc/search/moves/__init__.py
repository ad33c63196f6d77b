"""The moves of the search, one in each file. ``search/repertoire.py`` lists them in order."""
