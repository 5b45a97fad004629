"""After any call, the user's process is as it was."""

import gc
import random
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import matplotlib
import numpy as np
import pytensor
import pytest
import threadpoolctl

import pymc_npp as npp
from tests import cases
from tests.tools import QUIET, ROOT


def state():
    return {
        "threads": {
            p["filepath"]: p["num_threads"] for p in threadpoolctl.ThreadpoolController().info()
        },
        "interpreter": (sys.getswitchinterval(), gc.isenabled(), np.getbufsize(), np.geterr()),
        "filters": list(warnings.filters),
        "matplotlib": repr(matplotlib.rcParams),
        "random": (random.getstate(), np.random.get_state()[1].tolist()),  # noqa: NPY002
        "pytensor": pytensor.config.traceback__limit,
    }


def test_calls_that_overlap_or_are_interrupted(borrowing, tmp_path):
    met = threading.Barrier(3, timeout=120)

    def design(interrupts):
        calls = []

        def success(draws):
            calls.append(1)
            if len(calls) == 2:
                met.wait()
                if interrupts:
                    raise KeyboardInterrupt
            return True

        options = {"success": success, "trials": 20, **QUIET}
        return npp.operating_characteristics(borrowing, {"": {"p": 0.1}}, **options)

    def analysis():
        met.wait()
        report = npp.report(npp.borrow(cases.binomial().model, "pilot", **QUIET), "p", **QUIET)
        report.save(tmp_path / "report.html")

    with threadpoolctl.threadpool_limits(2), ThreadPoolExecutor(3) as pool:
        before = state()
        jobs = [pool.submit(design, False), pool.submit(design, True), pool.submit(analysis)]
        errors = [type(job.exception()) for job in jobs]
        assert errors == [type(None), KeyboardInterrupt, type(None)] and state() == before


@pytest.mark.slow
def test_a_notebook_without_widgets_is_quiet():
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    code = "import sys; sys.modules['ipywidgets'] = None\nimport pymc_npp as npp\n"
    code += "from tests import cases\nnpp.report(npp.borrow(cases.binomial().model, 'pilot'), 'p')"
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(code)])
    nbclient.NotebookClient(notebook, resources={"metadata": {"path": ROOT}}).execute()
    outputs = notebook.cells[0].outputs
    assert "Conclusion" in outputs[-1].data["text/html"] and "ipywidgets" not in str(outputs)


@pytest.mark.slow
def test_a_cross_check_in_threads_leaves_the_settings_of_pytensor(borrowing):
    with ThreadPoolExecutor(3) as pool:
        before = pytensor.config.mode
        assert npp.cross_check(borrowing, executor=pool, **QUIET).passed
    assert pytensor.config.mode == before
