"""Draw frames and formulas at random, and have R say what they mean."""

import subprocess
from typing import NamedTuple

import numpy as np
import pandas as pd

ROWS = 120
# Each blank is filled with an expression of that type: Number, Positive, Logical or Factor.
# Text, codes and an ordered factor are columns of their own.
FORMS = {
    "N": [
        *("x", "z", "w", "gappy", "count"),
        *("{N} + {N}", "{N} - {N}", "{N} * {N}", "{N} / {P}", "-{N}", "({N})", "{N}^2", "{P}**0.5"),
        *("2^-{L}", "{L} + {L} + {L}", "{L} * {N}", "{L} - {L}", "count %% 3", "count %/% 2"),
        *("log({P})", "log({P}, 2)", "log(base = 3, {P})", "log2({P})", "log10({P})"),
        *("log1p({P})", "exp(-{P})", "sqrt({P})", "abs({N})", "floor({N})", "ceiling({N})"),
        *("pmin({N}, {N}, {N})", "pmax({N}, 0.1)", "pmax(gappy, {N}, na.rm = TRUE)"),
        *("ifelse({L}, {N}, {N})", "ifelse(is.na(gappy), 0, gappy)"),
        *("as.numeric({L})", "as.numeric(as.character(code))", "as.numeric(stage)"),
        *("as.numeric(code)", "as.integer({N})", "as.numeric(digits)", "center({N})"),
        *("cut(x, c(-Inf, 0, 1, Inf), labels = FALSE)", "count + grade %in% c(1, 2)", "sex + 1"),
    ],
    "P": ["w", "w", "(count + 1)", "(abs({N}) + 0.5)", "exp(x)"],
    "L": [
        *("old", "flag", "x > 0", "grade == 2"),
        *("{N} > 0.31", "{N} <= 0.47", "{N} < z", "{L} + {L} + {L} >= 2", "count != 1", "({L})"),
        *("{L} & {L}", "{L} | {L}", "!{L}", "is.na({N})", "ifelse({L}, {L}, FALSE)", "old == 1"),
        *("sex == 'F'", 'sex != "M"', "code == 0", "code != 1", "digits == 2", "grade == '3'"),
        *("site %in% c('a', 'c')", "grade %in% 1:2", "code %in% c(1, 5)", "!site %in% 'b'"),
        *("stage >= 'II'", "stage < 'III'", "yes == 'Y'", "flag == TRUE", "site < 'b'"),
    ],
    "F": [
        *("sex", "site", "code", "stage", "digits", "factor(grade)", "as.factor(count > 1)"),
        *("C(code)", "factor({L})", "factor(grade, levels = c(3, 1, 2))", "as.character(grade)"),
        *("factor(grade, labels = c('low', 'mid', 'mid'))", "factor(sex, labels = c('b', 'a'))"),
        *("factor(grade, levels = 1:2)", "factor(grade, ordered = TRUE)", "relevel(code, '5')"),
        *("relevel(factor(grade), ref = '2')", "relevel(factor(site), ref = 2)"),
        *("relevel(code, ref = 1)", "ifelse({L}, 'old', 'young')", "cut(z, 3)"),
        *("cut(x, c(-Inf, 0, 0.8, Inf))", "cut(count, c(0, 1, 2, 99), right = FALSE)"),
        "cut(count, c(0, 1, 99), include.lowest = TRUE, labels = c('few', 'many'))",
    ],
}
CURVES = [
    *("scale({N})", "scale(x, center = FALSE)", "scale(w, 1, 2)", "scale(gappy, scale = FALSE)"),
    *("poly(x, 2)", "poly(w, degree = 3, raw = TRUE)", "ns({N}, 3)", "ns(gappy, df = 2)"),
    *("ns(x, 1)", "ns(count, 4)", "splines::ns(w, knots = c(1.2, 0.9))", "bs({N}, df = 5)"),
    *("ns(z, 3, Boundary.knots = c(-1, 1))", "bs(x, knots = 0, degree = 2)", "bs(w)"),
    "bs(z, df = 4, Boundary.knots = c(-1, 1.5))",
]
SHAPES = [
    *("{} + {}", "{} * {}", "{0} + {0}:{1}", "{}:{}", "{} / {}", "{0} + {1} %in% {0}"),
    *("({} + {}) %in% {}", "({} + {} + {})^2", "{0} * {1} * {2} - {0}:{1}:{2}", "({} + {}) / {}"),
    *("{0}:{1} + {1}:{2}", "{} * ({} + {})", "{} + 1 + {}:{}", "{0} + {1} + {0}"),
]
LEFT = {
    "gaussian": [
        "y",
        "I(y - x)",
        "log(abs(y))",
        "ifelse({L}, y, y + gappy)",
        "ifelse(x > 1, NA, y)",
    ],
    "bernoulli": ["cured", "y > 0", "I(y + {L} > 0.5)", "response %in% c('CR', 'PR')"],
    "binomial": ["cbind(hits, 4 - hits)", "cbind(cured + {L}, hits)"],
    "poisson": ["hits", "I(hits + {L})"],
    "piecewise": [
        *("Surv(time, cured)", "Surv(time, status)", "Surv(time, CNSR == 0)"),
        *("Surv(event = CNSR != 0, time = time / 2)", "survival::Surv(time, status == 2)"),
    ],
}


class Case(NamedTuple):
    formula: str
    family: str
    frame: int


def random_frame(rng):
    def with_gaps(values, kind=None):
        return pd.Series(values, dtype=kind).mask(rng.random(ROWS) < 0.06)

    def some(labels):
        return rng.choice(labels, ROWS)

    x, z, y, gappy = rng.normal(size=(4, ROWS))
    columns = {"x": x, "z": z, "y": with_gaps(y), "gappy": with_gaps(gappy)}
    columns |= {"w": rng.lognormal(0, 0.5, ROWS), "time": rng.exponential(size=ROWS)}
    columns |= {"count": rng.poisson(1.5, ROWS), "hits": rng.binomial(4, 0.5, ROWS)}
    columns |= {
        "grade": with_gaps(some([1.0, 2, 3])),
        "status": some([1, 2]),
        "cured": some([0, 1]),
    }
    columns |= {"old": some([True, False]), "flag": with_gaps(some([True, False]), "boolean")}
    columns |= {"sex": with_gaps(some(["F", "M"])), "site": some([*"abc"]), "yes": some(["Y", ""])}
    columns |= {"digits": some(["1", "2", "10"]), "response": with_gaps(some(["CR", "PR", "PD"]))}
    columns |= {"code": pd.Categorical(with_gaps(some([*"015"])), [*"0159"])}
    columns |= {"CNSR": pd.Categorical(some([*"01"])), "arm": some([0, 1])}
    stages = ["I", "II", "III"]
    return pd.DataFrame(columns | {"stage": pd.Categorical(some(stages), stages, ordered=True)})


def filled(form, rng, depth=0):
    while "{" in form:
        start = form.index("{")
        forms = FORMS[form[start + 1]]
        # Deeper down, only those that have no blanks.
        chosen = rng.choice(forms if depth < 2 else [f for f in forms if "{" not in f])
        part = filled(str(chosen), rng, depth + 1)
        # Without brackets, the operators' precedence is put to the test.
        is_bracketed = form != form[start : start + 3] and " " in part and rng.random() < 0.7
        form = form[:start] + (f"({part})" if is_bracketed else part) + form[start + 3 :]
    return form


def random_variable(rng):
    kind = rng.choice(["N", "L", "F", "curve", "arm"], p=[0.3, 0.22, 0.28, 0.14, 0.06])
    if kind == "arm":
        return "arm"
    if kind == "curve":
        return filled(str(rng.choice(CURVES)), rng, 1)
    text = filled(f"{{{kind}}}", rng)
    return text if kind == "F" or text.isalpha() else f"I({text})"


def random_case(rng, frames):
    family = str(rng.choice(list(LEFT)))
    right = str(rng.choice(SHAPES)).format(*(random_variable(rng) for _ in range(3)))
    offsets = ["", "", " + offset(log(w))", " + offset(x) + offset(x)", " + offset(x) + offset(z)"]
    if family == "piecewise" and rng.random() < 0.3:
        right += rng.choice([" + strata(site)", " + strata(old, digits)"])
    left = filled(str(rng.choice(LEFT[family])), rng, 2)
    return Case(f"{left} ~ arm + {right}{rng.choice(offsets)}", family, int(rng.integers(frames)))


def in_r(column):
    def literal(value):
        if pd.isna(value):
            return "NA"
        if isinstance(value, bool | np.bool_):
            return str(value).upper()
        return f'"{value}"' if isinstance(value, str) else repr(float(value))

    values = f"c({', '.join(map(literal, column))})"
    if column.dtype != "category":
        return values
    levels = ", ".join(map(literal, column.cat.categories))
    return f"factor({values}, c({levels}), ordered = {literal(column.cat.ordered)})"


SCRIPT = """
suppressMessages({library(survival); library(splines)})
center <- function(x) x - mean(x, na.rm = TRUE)
answer <- function(number, text, data) try(silent = TRUE, suppressWarnings({
  frame <- model.frame(as.formula(text), data, drop.unused.levels = TRUE)
  outcome <- matrix(as.numeric(model.response(frame)), nrow(frame))
  offset <- if (is.null(model.offset(frame))) 0 else model.offset(frame)
  found <- cbind(as.numeric(rownames(frame)) - 1, offset, outcome[, 1], outcome[, ncol(outcome)],
                 model.matrix(terms(frame), frame))
  writeBin(c(ncol(found), t(found)), paste0(number, ".bin"))
}))
"""


def answers_of_r(cases, frames, folder):
    """For each case that R takes: columns of its row, offset, two outcomes, and the matrix."""
    lines = [SCRIPT]
    for number, frame in enumerate(frames):
        columns = ",\n".join(f"{name} = {in_r(column)}" for name, column in frame.items())
        lines.append(f"frame{number} <- transform(data.frame({columns}), arm = factor(arm))")
    lines += [f'answer({k}, r"[{c.formula}]", frame{c.frame})' for k, c in enumerate(cases)]
    (folder / "oracle.R").write_text("\n".join(lines))
    subprocess.run(["Rscript", "oracle.R"], cwd=folder, check=True, timeout=600)
    found = {int(path.stem): np.fromfile(path) for path in folder.glob("*.bin")}
    return {number: values[1:].reshape(-1, int(values[0])) for number, values in found.items()}
