"""Check many random problems against independent references, and count the outcomes."""

import argparse
import logging
import sys
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import pytest

from tests.long_runs.big_m import check_typed
from tests.long_runs.big_m_verdicts import check_verdict
from tests.long_runs.combinations import check_combination
from tests.long_runs.duality_rows import check_gap
from tests.long_runs.enumeration import differential
from tests.long_runs.faces import quadratic_differential
from tests.long_runs.followers import check_follower
from tests.long_runs.markets import check_market
from tests.long_runs.mixtures import check_mixture
from tests.long_runs.proofs import check_all_kinds
from tests.long_runs.published import CHECKS, check_published
from tests.long_runs.questions import check_questions
from tests.long_runs.rational import exact_differential
from tests.long_runs.runaway import check_runaway
from tests.long_runs.squares import squares_differential


class Run(NamedTuple):
    # Takes a seed, and returns an outcome or a Counter of them. It raises on a wrong answer.
    check: Callable
    count: int  # of seeds, unless the command gives another


def check_gap_without_casadi(seed):
    """Check a duality row with CasADi missing, so that a near miss is refused."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(sys.modules, "casadi", None)
        return check_gap(seed)


RUNS = {
    "enumeration": Run(lambda seed: differential([seed]), 10_000),
    "rational": Run(lambda seed: exact_differential([seed]), 20_000),
    "faces": Run(lambda seed: quadratic_differential([seed]), 5000),
    "squares": Run(lambda seed: squares_differential([seed]), 10_000),
    "runaway": Run(check_runaway, 1000),
    "big_m": Run(check_typed, 3000),
    "big_m_verdicts": Run(check_verdict, 1000),
    "duality_rows": Run(check_gap_without_casadi, 1000),
    "mixtures": Run(check_mixture, 3000),
    "combinations": Run(check_combination, 1000),
    "proofs": Run(check_all_kinds, 1000),
    "questions": Run(check_questions, 1000),
    "markets": Run(check_market, 1000),
    "followers": Run(check_follower, 300),
    "published": Run(check_published, len(CHECKS)),
}


def count_failures(name, seeds):
    """Check each seed of a run, print the failures and a tally, and return how many failed."""
    tally = Counter()
    failures = 0
    for seed in seeds:
        try:
            outcome = RUNS[name].check(seed)
        except (Exception, pytest.fail.Exception) as error:
            failures += 1
            print(f"{name}, seed {seed}: {error.__cause__ or error!r}", flush=True)
            continue
        tally.update(outcome if isinstance(outcome, Counter) else [outcome])
    print(f"{name}: {failures} of {len(seeds)} seeds failed")
    for outcome, count in tally.most_common():
        words = ", ".join(outcome) if isinstance(outcome, tuple) else outcome
        print(f"{count:8} {words}", flush=True)
    return failures


def main(arguments=None):
    """Make the runs that the arguments name, and return 1 if any seed failed, or else 0."""
    listing = ", ".join(f"{name} ({run.count})" for name, run in RUNS.items())
    parser = argparse.ArgumentParser("python -m tests.long_runs", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"by default all of {listing}")
    parser.add_argument("--count", type=int, help="how many seeds, in place of those numbers")
    parser.add_argument("--first", type=int, default=0, metavar="SEED", help="the first seed")
    given = parser.parse_args(arguments)
    for name in given.names:
        if name not in RUNS:
            parser.error(f"there is no run named {name!r}; choose from {', '.join(RUNS)}")
    if given.first < 0 or (given.count is not None and given.count < 1):
        parser.error("--count must be at least 1, and --first at least 0")
    failures = 0
    for name in given.names or RUNS:
        count = given.count or RUNS[name].count
        failures += count_failures(name, range(given.first, given.first + count))
    return 1 if failures else 0


if __name__ == "__main__":
    logging.disable(logging.WARNING)  # Many of the models draw warnings by design.
    sys.exit(main())
