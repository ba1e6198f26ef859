"""Generate formulas from R's spellings, and record what R fits for each.

Run it with Rscript, lme4 and mgcv installed. A seed as its argument gives other
formulas. Those that R itself refuses are left out.
"""

import json
import random
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

HERE = Path(__file__).parent
ROWS = 72
# Each rule's alternatives. Few have brackets, so that precedence decides.
GRAMMAR = {
    "number": [
        *["x", "z", "k", "m", "w"] * 3,
        *["{number} + {number}", "{number} - {number}", "{number} * {number}"],
        *["{number} / {positive}", "-{atom}", "{atom}^2", "-{atom}^2", "2^{flag}"],
        *["{positive}^-1", "{positive}^0.5", "{atom}**2", "x^{flag}", "2^m^2"],
        *["k %% 3", "2 * k %% 3", "k %/% 2", "-k %/% 2", "k^2 %% 5", "x / 7 %% 4"],
        *["({condition}) + ({condition})", "({condition}) - ({condition})", "-b"],
        *["({condition}) * {atom}", "{atom} + b", "b + (z > 0) + m", "x * !b"],
        *["{call}"] * 10,
    ],
    "atom": ["x", "z", "k", "w", "({number})", "{call}"],
    "positive": ["x", "(k + 1)", "e", "exp(z)", "(b + 1)"],
    "flag": ["b", "m", "(z > 0)"],
    "call": [
        *["log({positive})", "log({positive}, 2)", "log(x, base = 10)", "log(x, e)"],
        *["log(base = 3, x)", "log1p(k)", "log2(x)", "log10(x)", "sqrt({positive})"],
        *["exp({flag})", "sqrt(b + m)", "abs({number})", "sign(z)", "tanh(z)"],
        *["sin(2 * pi * x / 5)", "cos({number})", "atan({number})", "plogis(z)"],
        *["floor(x)", "ceiling(z)", "trunc(2 * z)", "round(x)", "round(z, digits = 0)"],
        *["pmin({number}, 3)", "pmax(x, k, 2)", "pmax(w, 0, na.rm = TRUE)"],
        *["(x - mean(x))", "(z / sd(z))", "(x - median(x))", "(x / max(x, k))"],
        *[
            "(z - min(z))",
            "(w - mean(w, na.rm = TRUE))",
            "(k / sum(k))",
            "(x / var(x))",
        ],
        *["(z - mean(w, na.rm = T))", "(x - mean(x[g == 'p']))", "(x / length(x))"],
        *["as.numeric({condition})", "as.integer(x)", "as.integer({condition})"],
        *["ifelse({condition}, {number}, {number})"] * 3,
        *["ifelse({condition}, {number}, 0)", "ifelse(is.na(w), 0, w)"],
        *["ifelse(m, x, NA)", "ifelse(no = z, test = b, x)", "ifelse(k, x, 1L)"],
    ],
    "condition": [
        *["{comparison}"] * 5,
        *["{condition} & {condition}", "{condition} | {condition}"] * 2,
        *["!{condition}", "!({condition})", "{comparison} | m", "m & {comparison}"],
        *["{comparison} & k", "xor({comparison}, b)", "({condition}) == b"],
    ],
    "comparison": [
        *["x > 4.5", "z <= 0.1", "w > 0", "k == 2", "k != 1", "k >= 4", "m == 0", "b"],
        *[
            "{number} > 1.37",
            "x - 4 < z",
            "g == 'p'",
            'g != "q"',
            "b == TRUE",
            "b == F",
        ],
        *["g %in% c('p', 'r')", "k %in% c(1, 2, 5)", "k %in% 2:4", "k + 1 %in% 1:2"],
        *["round(w) %in% c(0, 1)", "is.na(w)", "k %% 2 == 0", "k == '3'"],
        *["x > quantile(x, 0.3)", "z > mean(z)", "as.logical(k)"],
    ],
    "factor": [
        *["g", "h", "b", "factor(m)", "as.factor(k %% 3)", "factor({condition})"],
        *["factor(g, levels = c('r', 'p', 'q'))", "factor(m, labels = c('no', 'yes'))"],
        *["factor(g, c('p', 'q', 'r'), c('one', 'two', 'two'))", "relevel(g, 'q')"],
        *["factor(k %/% 3, labels = 3:1)", "relevel(factor(k %/% 3), ref = 3)"],
        *[
            "cut(x, c(0, 3, 6, Inf))",
            "cut(z, 3)",
            "cut(k, c(0, 2, 7))",
            "droplevels(g)",
        ],
        *["cut(k, c(0, 2, 7), include.lowest = TRUE)", "cut(k, c(0, 3, 9), right = F)"],
        *["cut(x, quantile(x), include.lowest = T)", "ifelse({condition}, 'u', 'v')"],
        *["ifelse(z > -1, ifelse(b, 'u', 'v'), NA)"],
    ],
    "leaf": [
        *["x", "z", "m", "k", "g", "h", "b"] * 2,
        *["log(x)", "I(z^2)", "poly(x, 2)", "poly(z, degree = 2, raw = TRUE)"],
        *["factor(m)", "scale(z)", "scale(x, scale = FALSE)", "(z > 0)", "w"],
    ],
    "terms": [
        *["{leaf} + {leaf}", "{leaf} * {leaf}", "{leaf}:{leaf}", "{leaf} / {leaf}"],
        *["{leaf} + {leaf}:{leaf}", "({leaf} + {leaf} + {leaf})^2", "{terms} + {leaf}"],
        *["({leaf} + {leaf}) * {leaf}", "({leaf} + {leaf}):{leaf}", "x * g - x"],
        *["({leaf} + {leaf}) / {leaf}", "{leaf} + {leaf} %in% {leaf}", "g * h - g:h"],
        *["x %in% (h + b)", "h * b * z - h:b:z", "h + h:b:z", "{terms} - {leaf}"],
        *["0 + {terms} + 1", "{terms} - 0", "{terms} + offset(log(e))", "z + x > 4"],
        *["(1 + x):z", "{terms} - 1"],
    ],
    "dotted": [
        *[". + {plain}:{plain}", ". + {plain} * {plain}", ". * {plain}", ".:{plain}"],
        *[". + I({real}^2)", ". + I({real} * {real})", ". + I(x / (m + 1))", ".^2"],
        *["(. - {plain})^2", ". - {plain}", ".^2 - {plain}:{plain}", ".^2 - {plain}"],
        *[". + poly({real}, 2)", "{plain} + .", ". + .:{plain}", ". + {plain}/{real}"],
        *[". + log(x)", ". + I(({real} - 1)^2):g", ". + I(x > 4 & z > 0)", "x + .^2"],
    ],
    "plain": ["x", "z", "m", "g"],
    "real": ["x", "z"],
    "mixed": [
        *["{fixed} + {bar}"] * 6,
        *["{bar}", "{bar} + {fixed}", "{fixed} + {bar} + (1 | site)"],
    ],
    "fixed": ["z", "z + g", "z * h", "log(x) + z"],
    "bar": [
        *["(1 | id)", "(z | id)", "(1 + z | id)", "(0 + z | id)", "(z - 1 | id)"],
        *["(0 + z + 1 | id)", "(-1 + z | id)", "(z || id)", "(1 + z || id)"],
        *["(1 | id) + (0 + z | id)", "(1 | id/h)", "(1 | id:h)", "(h | id)"],
        *["(0 + h | id)", "(1 + h || id)", "(0 + z - 0 | id)", "(1 | factor(id))"],
    ],
    "smooth": [
        *["s(id, bs = 're')", "s(id, bs = 're') + s(site, bs = 're')"],
        *["s(id, z, bs = 're')", "s(id, by = z, bs = 're')", "s(id, h, bs = 're')"],
        *["h + s(id, by = h, bs = 're')"],
    ],
    "response": ["y", "y", "log(x)", "I(y / e)", "sqrt(k)", "y^2"],
}
EVERY = "y x z k m b g h w e id site"
# How many of each kind: the formula, what fits it in R, and the table's columns.
KINDS = [
    (150, "y ~ I({number})", "lm", EVERY),
    (40, "y ~ z + {call}", "lm", EVERY),
    (110, "y ~ I({condition})", "lm", EVERY),
    (50, "y ~ {factor} * z", "lm", EVERY),
    (110, "y ~ {terms}", "lm", EVERY),
    (60, "y ~ {dotted}", "lm", "y x z m g"),
    (10, "{response} ~ .", "lm", "y x k e h"),
    (50, "y ~ {mixed}", "lmer", EVERY),
    (15, "y ~ z + {smooth}", "gam", EVERY),
    (10, "cbind(k, 7 - k) ~ {fixed}", "binomial", EVERY),
    (10, "I({comparison}) ~ e", "binomial", EVERY),
    (10, "k ~ {fixed} + offset(log(e))", "poisson", EVERY),
]


class Expansions:
    def __init__(self, rng):
        self.rng = rng

    def __getitem__(self, rule):
        return self.rng.choice(GRAMMAR[rule]).format_map(self)


def cases(seed):
    rules, found = Expansions(random.Random(seed)), {}
    for count, pattern, fitter, columns in KINDS:
        drawn = (pattern.format_map(rules) for _ in range(20 * count))
        short = dict.fromkeys(formula for formula in drawn if len(formula) < 90)
        found |= dict.fromkeys(list(short)[:count], (fitter, columns))
    return [(formula, *rest) for formula, rest in found.items()]


def table():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.uniform(1, 9, ROWS), "z": rng.normal(size=ROWS)})
    data["k"], data["m"] = rng.integers(0, 8, ROWS), rng.integers(0, 2, ROWS)
    data["b"] = rng.choice(["TRUE", "FALSE"], ROWS)
    data["g"], data["h"] = rng.choice(list("pqr"), ROWS), ["on", "off"] * (ROWS // 2)
    data["w"] = np.where(rng.random(ROWS) < 0.09, np.nan, rng.normal(size=ROWS))
    data["e"] = rng.uniform(2, 4, ROWS)
    group, site = np.arange(ROWS) // 8, rng.integers(0, 6, ROWS)
    data["id"], data["site"] = [f"i{j}" for j in group], [f"s{j}" for j in site]
    level, slope, gap = rng.normal(size=(3, group.max() + 1))[:, group]
    mean = data.x / 2 + data.z * (1 + slope) + level + gap * (data.h == "on")
    data["y"] = mean + rng.normal(size=6)[site] + rng.normal(size=ROWS)
    return data.round(3)


if __name__ == "__main__":
    table().to_csv(HERE / "table.csv", index=False)
    drawn = cases(int(sys.argv[1]) if sys.argv[1:] else 0)
    with tempfile.TemporaryDirectory() as folder:
        listed = Path(folder, "cases.tsv")
        lines = map("\t".join, [("formula", "fitter", "columns"), *drawn])
        listed.write_text("\n".join(lines) + "\n")
        command = ["Rscript", HERE / "record.R", HERE / "table.csv", listed]
        printed = subprocess.check_output(command, text=True).splitlines()
    with (HERE / "fitted.jsonl").open("w") as file:
        for case, values in zip(drawn, map(json.loads, printed), strict=True):
            if values is not None:
                print(json.dumps([*case, values], separators=(",", ":")), file=file)
