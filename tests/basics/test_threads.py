import threading
import time

import numpy as np
import pytest

from pymc_npp.basics.threads import parallel_map, single_thread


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


def test_a_worker_starts_no_thread():
    with single_thread():
        assert set(parallel_map(lambda _: threading.get_ident(), range(9))) == {
            threading.get_ident()
        }
