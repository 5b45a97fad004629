import sys
import threading
import time

import numpy as np
import pytest

from pymc_npp.threads import parallel_map, side_by_side, single_blas_thread, single_thread


def test_two_jobs_run_at_once_and_may_both_share_out_work():
    met = threading.Barrier(2, timeout=60)

    def job(power):
        met.wait()
        return sum(parallel_map(lambda x: x**power, range(4))), np.getbufsize()

    with single_blas_thread():
        size = np.getbufsize()
        assert side_by_side(lambda: job(1), lambda: job(2)) == ((6, size), (14, size))


def test_results_keep_their_order_and_nested_work_ends():
    found = parallel_map(lambda x: parallel_map(lambda y: x * y, range(5)), range(200))
    assert found == np.outer(range(200), range(5)).tolist()


@pytest.mark.parametrize("bad", [0, 1, 5])
def test_an_error_stops_the_items_that_wait(bad):
    begun = []

    def step(item):
        begun.append(item)
        time.sleep(0.01)
        return 1 / (item - bad)

    with pytest.raises(ZeroDivisionError):
        parallel_map(step, range(1000))
    assert len(begun) < 1000


def test_the_first_job_ends_its_work_though_the_second_fails():
    steps = []

    def long_job():
        for _ in range(20):
            steps.extend(parallel_map(time.sleep, [0.005]))

    with pytest.raises(ZeroDivisionError):
        side_by_side(long_job, lambda: 1 / 0)
    assert len(steps) == 20


def test_a_worker_starts_no_thread():
    with single_thread():
        assert set(side_by_side(threading.get_ident, threading.get_ident)) == {
            threading.get_ident()
        }


def test_the_second_job_stops_when_the_first_is_interrupted():
    started, steps = threading.Event(), []

    def interrupted():
        started.wait(60)
        raise KeyboardInterrupt

    def long_job():
        started.set()
        for _ in range(1000):
            steps.extend(parallel_map(time.sleep, [0.02]))

    turn = sys.getswitchinterval()
    with pytest.raises(KeyboardInterrupt):
        side_by_side(interrupted, long_job)
    assert len(steps) < 1000
    assert sys.getswitchinterval() == pytest.approx(turn, abs=2e-6)
    assert parallel_map(abs, [-1, -2]) == [1, 2]


@pytest.mark.parametrize("order", [1, -1])
def test_an_error_in_either_job_is_raised(order):
    with pytest.raises(ZeroDivisionError):
        side_by_side(*[lambda: 1 / 0, lambda: 1][::order])
