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

_REPLICATIONS, _SHORT_REPLICATIONS, _SHORT_MODELS = 1000, 200, 2


def write_report(path: Path, short: bool, seed: int, workers: int) -> bool:
    require_folder(path)
    cases = published.QUICK_CASES + ([] if short else published.SLOW_CASES)
    models = list(MODELS)[: _SHORT_MODELS if short else None]
    count = _SHORT_REPLICATIONS if short else _REPLICATIONS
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
    record = {"written": datetime.datetime.now(datetime.UTC).strftime("%Y-%m-%d %H:%M UTC")}
    record |= {"seed": str(seed), "Python": platform.python_version()}
    record["system"] = platform.platform()
    page = render(
        "validation.html",
        title="Validation of pymc_npp" + ", short form" * short,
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
    sys.exit(not passed)


if __name__ == "__main__":
    main()
