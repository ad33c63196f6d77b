import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import distributed
import loky
import pytest
from threadpoolctl import threadpool_info

from pyomo_lpcc import solve
from pyomo_lpcc.comparison import families
from pyomo_lpcc.search.move import Move
from tests.support import solve_model, solve_with, two_minima

PROBLEM = families.tariff(24, 3).problem
OPTIONS = {"starts": 5, "search_nodes": 50, "seed": 3}


def fingerprint(result):
    return (
        [s.z.tolist() for s in result.solutions],
        [c.z.tolist() for c in result.curves],
        result.status,
    )


@pytest.fixture(scope="module")
def serial():
    return fingerprint(solve(PROBLEM, **OPTIONS))


def test_workers_give_the_serial_answer_and_the_users_loky_executor_lives_on(serial, capsys):
    executor = loky.get_reusable_executor(1)
    assert fingerprint(solve(PROBLEM, workers=2, tee=True, **OPTIONS)) == serial
    assert "lost" not in capsys.readouterr().out
    assert executor.submit(abs, -1).result() == 1
    assert loky.get_reusable_executor(1) is executor
    executor.shutdown()


def test_threads_give_the_serial_answer_and_the_executor_stays_open(serial):
    with ThreadPoolExecutor(3) as executor:
        assert fingerprint(solve(PROBLEM, executor=executor, **OPTIONS)) == serial
        assert solve_model(two_minima(), executor=executor).lpcc.objective == 15


def test_a_dask_cluster_gives_the_serial_answer(serial, capsys):
    cluster = distributed.LocalCluster(
        n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None
    )
    with cluster, distributed.Client(cluster) as client:
        executor = client.get_executor()
        assert fingerprint(solve(PROBLEM, executor=executor, tee=True, **OPTIONS)) == serial
        assert solve_model(two_minima(), options={"executor": executor}).lpcc.objective == 15
    assert "lost" not in capsys.readouterr().out


class DiesOnItsThirdTask(loky.ProcessPoolExecutor):
    def submit(self, function, index):
        return super().submit(os._exit, 1) if index == 2 else super().submit(function, index)


def test_a_killed_worker_does_not_change_the_answer(serial, capsys):
    with DiesOnItsThirdTask(2) as executor:
        assert fingerprint(solve(PROBLEM, executor=executor, tee=True, **OPTIONS)) == serial
    assert "start 3 was lost" in capsys.readouterr().out


def test_a_script_without_a_main_guard_runs_once(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "from pyomo_lpcc import LPCC, solve\n"
        "print(solve(LPCC([1, 1], left=[[1, 0]], right=[[0, 1]]), workers=2, starts=8).status)\n"
    )
    run = subprocess.run([sys.executable, script], capture_output=True, text=True, check=True)
    assert (run.stdout, run.stderr) == ("optimal\n", "")


IN_A_CHILD = """
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from pyomo_lpcc import solve
from pyomo_lpcc.comparison.families import box_qp

def answer(workers):
    result = solve(box_qp(12, 0).problem, workers=workers, starts=4, time_limit=60)
    return result.status, result.stopped_by, result.objective

if __name__ == "__main__":
    before = answer(2)
    answers = [answer(1)]
    if "fork" in multiprocessing.get_all_start_methods():
        with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as forked:
            answers += forked.map(answer, [2])
    with multiprocessing.get_context("spawn").Pool(1) as daemonic:
        answers += daemonic.map(answer, [2])
    answers.append(answer(2))
    print(before[:2], set(answers) == {before})
"""


def test_workers_in_a_forked_and_in_a_daemonic_child_process(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(IN_A_CHILD)
    command = [sys.executable, "-W", "ignore::DeprecationWarning", script]
    run = subprocess.run(command, capture_output=True, text=True)
    assert (run.stdout, run.stderr) == ("('optimal', None) True\n", "")


def test_blas_has_one_thread_in_a_move_and_its_own_count_afterwards():
    def counts():
        return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]

    before, during = counts(), []

    class CountThreads(Move):
        name = "count"

        def rounds(self, search):
            during.extend(counts())
            yield

        def run(self, turn):
            pass

    solve_with({"closing": [CountThreads]}, PROBLEM, starts=1)
    assert set(during) == {1}
    assert counts() == before
