"""Compare this solver with other methods, on a user's model or on sets of test problems.

No solve needs this package, and ``import pyomo_lpcc`` does not load it. Read ``compare.py`` first:
it runs one method on one model and checks the answer.

    the other methods    peers.py, products.py, padm.py, nonlinear_peers.py, answer.py
    test problems        case.py, families.py, applications/, real.py
    instance files       folders.py, instance.py, fields.py
    the benchmark        benchmark.py, measure.py, summary.py
    tuning constants     settings.py

These commands print the figures in the manual. Each explains its arguments with ``--help``:

    python -m pyomo_lpcc.benchmark
    python -m pyomo_lpcc.comparison.macmpec FOLDER
    python -m pyomo_lpcc.comparison.survey FOLDER
    python -m pyomo_lpcc.comparison.speed interior reading size moderate --data FOLDER
"""
