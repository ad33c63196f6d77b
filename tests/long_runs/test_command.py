"""The command for the long runs, on one seed of each."""

import pytest

from tests.long_runs import published
from tests.long_runs.__main__ import RUNS, Run, main
from tests.support import instance_files


@pytest.mark.parametrize("name", [name for name in RUNS if name != "published"])
def test_each_run_checks_a_seed(name, capsys):
    assert main([name, "--count", "1"]) == 0
    assert f"{name}: 0 of 1 seeds failed" in capsys.readouterr().out


def test_published_checks_go_by_place_and_may_be_skipped(monkeypatch, capsys):
    monkeypatch.setattr(published, "CHECKS", [lambda: instance_files("absent"), lambda: 1 / 0])
    assert main(["published"]) == 1
    printed = capsys.readouterr().out
    assert "1 skipped for want of instance files" in printed
    assert "published, seed 1: ZeroDivisionError" in printed


def test_a_failing_seed_is_named_and_the_run_goes_on(monkeypatch, capsys):
    monkeypatch.setitem(RUNS, "faces", Run(lambda seed: 1 / (seed - 6), 3))
    assert main(["faces", "--first", "5"]) == 1
    printed = capsys.readouterr().out
    assert "faces, seed 6: ZeroDivisionError" in printed
    assert "faces: 1 of 3 seeds failed" in printed
