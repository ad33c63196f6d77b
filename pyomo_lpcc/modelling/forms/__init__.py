"""Written forms: the ways in which people type linear rows and pairs without saying so.

A product that is set to zero, a strong-duality row and a special ordered set are all pairs in
disguise. Each form recognises one such disguise, adds the rows and pairs that it stands for, and
leaves a postsolve record that takes the duals back to what the user wrote.

Read ``form.py`` first, which has the interface, and then ``catalogue.py``, which lists the forms in
order. ``roots.py`` is a short example. Four files are tools that the forms share: ``signs.py``,
``factoring.py``, ``duality_row.py`` and ``smooth.py``.
"""
