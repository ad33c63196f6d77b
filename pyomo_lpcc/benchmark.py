"""Run the benchmark with ``python -m pyomo_lpcc.benchmark``. Add ``--help`` for its flags.

The code is in ``comparison/benchmark.py``.
"""

from pyomo_lpcc.comparison.benchmark import main

if __name__ == "__main__":
    main()
