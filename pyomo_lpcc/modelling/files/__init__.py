"""Reads bilevel problems from an MPS or LP file and its AUX file.

Read ``bilevel.py`` first: it holds the public ``read_bilevel``, which calls the rest.

- ``mps.py`` and ``lp.py`` each turn a file's text into a ``Program`` (``program.py``), a linear
  program as arrays. ``mps_lines.py``, ``lp_tokens.py`` and ``lp_names.py`` help them.
- ``auxiliary.py`` reads the AUX file, which says which columns and rows are the follower's.
- ``text.py`` decodes a file and splits it into numbered lines, within ``settings.py``'s limits.

Every fault in a file is a ``ModelError`` that names the file, the line and the cause.
"""
