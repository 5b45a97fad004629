"""Write the validation report. The exit status is 0 only if every check passes."""

import argparse
import datetime
import multiprocessing
import os
import platform
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import pandas as pd

from pymc_npp.basics.files import require_folder, write_atomically
from pymc_npp.basics.progress import progress_bar
from pymc_npp.basics.versions import package_versions
from pymc_npp.results.rendering import render
from pymc_npp.validation import calibration, published
from pymc_npp.validation.models import MODELS

_REPLICATIONS = 1000
_SHORT_REPLICATIONS = 200
_SHORT_MODELS = 2


def write_report(path: Path, short: bool, seed: int, workers: int) -> bool:
    """Run the checks and write their page. Return whether every one came out as expected."""
    require_folder(path)
    if short:
        title = "Validation of pymc_npp, short form"
        cases = published.QUICK_CASES
        models = list(MODELS)[:_SHORT_MODELS]
        count = _SHORT_REPLICATIONS
    else:
        title = "Validation of pymc_npp"
        cases = published.QUICK_CASES + published.SLOW_CASES
        models = list(MODELS)
        count = _REPLICATIONS
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"))
    try:
        with progress_bar("Validating", True) as report:
            ranks = [pool.submit(calibration.calibrate, name, count, seed) for name in models]
            values = [pool.submit(published.reproduce, case, seed) for case in cases]
            for done, future in enumerate([*ranks, *values], 1):
                future.result()
                report(done / (len(ranks) + len(values)), f"{done} cases done")
    finally:
        pool.shutdown(cancel_futures=True)
    tables = dict(future.result() for future in values)
    uniformity = calibration.judged(pd.concat(future.result() for future in ranks))
    verdicts = pd.concat([uniformity, *tables.values()])["as expected"]
    problems = [f"Not as expected: {label}." for label in verdicts.index[~verdicts]]
    record = {
        "written": datetime.datetime.now(datetime.UTC).strftime("%Y-%m-%d %H:%M UTC"),
        "seed": str(seed),
        "Python": platform.python_version(),
        "system": platform.platform(),
    }
    page = render(
        "validation.html",
        title=title,
        problems=problems,
        total=len(verdicts),
        versions=pd.Series(package_versions()).to_frame("version"),
        tables=tables,
        replications=count,
        level=calibration.LEVEL,
        uniformity=uniformity,
        record=record,
    )
    write_atomically(path, page)
    return not problems


def main() -> None:
    parser = argparse.ArgumentParser("python -m pymc_npp.validation", description=__doc__)
    parser.add_argument("path", type=Path, help="the HTML file to write")
    parser.add_argument("--short", action="store_true", help="fewer cases and replications")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--workers", type=int, default=min(os.cpu_count() or 1, 8))
    options = parser.parse_args()
    if options.workers < 1 or options.seed < 0:
        parser.error("--workers must be at least 1, and --seed at least 0.")
    try:
        passed = write_report(**vars(options))
    except OSError as error:
        sys.exit(str(error))
    print(f"{'Every check passed' if passed else 'Some checks FAILED'}: see {options.path}.")
    sys.exit(0 if passed else 1)


if __name__ == "__main__":
    main()
