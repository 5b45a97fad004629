"""Usage: python -m benchmarks [section ...]. With no section, all are run."""

import re
import sys
import warnings
from pathlib import Path

import pandas as pd

from benchmarks import (
    accuracy,
    analyses,
    conflicts,
    cross_checks,
    errors,
    fits,
    formulas,
    histories,
    scale,
    trade_offs,
    trials,
)

DOCS = Path(__file__).resolve().parents[1] / "docs"
SECTIONS = {
    "accuracy": accuracy.methods,
    "coverage": accuracy.coverage,
    "stent": accuracy.stent,
    "errors": errors.coverage,
    "patients": fits.patients,
    "fit": fits.other_ways,
    "reports": analyses.reports,
    "formulas": formulas.cost,
    "thinking": formulas.beside_a_fit,
    "weighting": formulas.weighting,
    "summaries": histories.summaries,
    "eight": histories.eight_studies,
    "trials": trials.speed,
    "search": trials.search,
    "trade_off": trade_offs.cost,
    "counts": trade_offs.counts,
    "small_a0": trade_offs.small_a0,
    "discounts": trials.discounts,
    "conflict": conflicts.levels,
    "checks": cross_checks.on_every_model,
    "decisions": cross_checks.on_every_design,
    "checking": cross_checks.cost,
    "alarms": cross_checks.false_alarms,
    "workers": trials.workers,
    "designs": analyses.designs,
    "growth": scale.growth,
}


def markdown(table: pd.DataFrame) -> str:
    lines = [list(table.columns), ["---"] * table.shape[1], *table.fillna("").to_numpy().tolist()]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def main(names: list[str]) -> None:
    if unknown := set(names) - set(SECTIONS):
        sys.exit(f"Unknown section {sorted(unknown)}. Choose from {list(SECTIONS)}.")
    warnings.filterwarnings("ignore", message="PyTensor could not link|Data in .* missing")
    for name in names or SECTIONS:
        text = markdown(SECTIONS[name]())
        print(text, end="\n\n", flush=True)
        for page in DOCS.glob("*.md"):
            parts = re.split(rf"(?s)<!-- {name} -->(.*)<!-- /{name} -->", page.read_text())
            if len(parts) == 3:
                page.write_text(f"{parts[0]}<!-- {name} -->\n{text}\n<!-- /{name} -->{parts[2]}")


if __name__ == "__main__":
    main(sys.argv[1:])
