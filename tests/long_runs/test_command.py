"""The command for the long runs, on one seed of each."""

import pytest

from tests.long_runs.__main__ import RUNS, Run, main


@pytest.mark.parametrize("name", RUNS)
def test_each_run_checks_a_seed(name, capsys):
    assert main([name, "--count", "1"]) == 0
    assert f"{name}: 0 of 1 seeds failed" in capsys.readouterr().out


def test_a_failing_seed_is_named_and_the_run_goes_on(monkeypatch, capsys):
    monkeypatch.setitem(RUNS, "faces", Run(lambda seed: 1 / (seed - 6), 3))
    assert main(["faces", "--first", "5"]) == 1
    printed = capsys.readouterr().out
    assert "faces, seed 6: ZeroDivisionError" in printed
    assert "faces: 1 of 3 seeds failed" in printed
