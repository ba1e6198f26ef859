"""Run R's mgcv on a DataFrame, in its own process and on one thread."""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

SCRIPT = """
suppressMessages(library(mgcv))
args <- commandArgs(TRUE)
names <- strsplit(args[2], ",")[[1]]
read <- function(file) {
  path <- file.path(args[1], file)
  cells <- readBin(path, "double", file.size(path) / 8)
  setNames(as.data.frame(matrix(cells, ncol = length(names), byrow = TRUE)), names)
}
d <- read("train")
f <- reformulate(sprintf("s(%s)", setdiff(names, "y")), "y")
times <- c()
for (i in seq_len(as.integer(args[4]))) times[i] <- system.time({
  m <- if (args[3] == "bam") bam(f, args[6], d, select = TRUE, discrete = TRUE)
       else gam(f, args[6], d, select = TRUE, method = "REML")
  if (args[5] == "True") predict(m, se.fit = TRUE)
})[["elapsed"]]
writeBin(c(min(times), predict(m, read("test"))), file.path(args[1], "out"))
"""
# It reads a table and writes its terms, for either of the next two scripts.
TABLE = """
suppressMessages(library(mgcv))
args <- commandArgs(TRUE)
both <- read.csv(file.path(args[1], "both"), stringsAsFactors = TRUE, na.strings = "")
d <- both[!is.na(both$y), ]
term <- function(name) {
  k <- min(as.integer(args[3]), length(unique(d[[name]])) - 1)
  if (is.numeric(d[[name]]) && k >= 4) sprintf("s(%s, k = %d)", name, k) else name
}
terms <- sapply(setdiff(names(d), "y"), term)
f <- reformulate(terms, "y")
"""
MEANS_SCRIPT = """
family <- switch(args[2], poisson = "quasipoisson", args[2])
m <- suppressWarnings(bam(f, family, d, select = TRUE, discrete = TRUE))
mean <- predict(m, both[is.na(both$y), ], type = "response", discrete = FALSE)
writeBin(as.vector(mean), file.path(args[1], "out"))
"""
CLASS_SCRIPT = """
others <- max(d$y)
if (args[2] == "ordinal") {
  d$y <- d$y + 1
  family <- ocat(R = others + 1)
} else {
  f <- c(f, rep(list(reformulate(terms)), others - 1))
  family <- multinom(K = others)
}
time <- system.time(suppressWarnings(gam(f, family, d, select = TRUE, method = "REML")))
writeBin(time[["elapsed"]], file.path(args[1], "out"))
"""
# Seconds that R may take to start, beyond a limit on its fit.
STARTUP = 5
# The most functions in a curve: mgcv's default.
FUNCTIONS = 10


def available(package: str = "mgcv") -> bool:
    command = ["Rscript", "-e", f"library({package})"]
    return bool(shutil.which("Rscript")) and not (
        subprocess.run(command, capture_output=True).returncode
    )


def additive(
    function: str,
    train: pd.DataFrame,
    test: pd.DataFrame,
    repeats: int,
    errors: bool = False,
    family: str = "gaussian",
) -> tuple[float, np.ndarray]:
    """The best time of ``gam`` or ``bam`` with selection, and its predictions.

    With ``errors``, the time includes standard errors at the fitted rows.
    """
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        train.to_numpy(float).tofile(folder / "train")
        test.assign(y=0.0)[train.columns].to_numpy(float).tofile(folder / "test")
        arguments = ",".join(train.columns), function, str(repeats), str(errors)
        output = run(SCRIPT, folder, *arguments, family)
    return float(output[0]), output[1:]


def selected_smooths(
    train: pd.DataFrame, test: pd.DataFrame, family: str
) -> np.ndarray:
    """The means from ``bam(select=TRUE)``, with at most ten functions a curve."""
    with tempfile.TemporaryDirectory() as name:
        both = pd.concat([train, test.assign(y=np.nan)])
        both.to_csv(Path(name, "both"), index=False)
        return run(TABLE + MEANS_SCRIPT, Path(name), family, str(FUNCTIONS))


def class_seconds(train: pd.DataFrame, family: str, limit: float) -> float:
    """The time of ``ocat`` or ``multinom`` with those curves, or ``limit`` if longer.

    mgcv drops rows with gaps, so they get the median, or a level of their own. It
    refuses more coefficients than rows, so with many classes its curves get fewer.
    """
    table = train.assign(y=train["y"].cat.codes)
    text = table.select_dtypes(exclude="number").columns
    table = table.fillna(table.median(numeric_only=True))
    table[text] = table[text].astype(object).fillna("missing")
    equations = table["y"].max() if family == "multinomial" else 1
    functions = min(FUNCTIONS, len(table) // (table.shape[1] * int(equations)))
    script, arguments = TABLE + CLASS_SCRIPT, (family, str(functions))
    with tempfile.TemporaryDirectory() as name:
        table.to_csv(Path(name, "both"), index=False)
        try:
            found = run(script, Path(name), *arguments, limit=limit + STARTUP)
        except subprocess.TimeoutExpired:
            return limit
        except subprocess.CalledProcessError:  # Its multinom can fail.
            return np.nan
    return min(float(found[0]), limit)


def run(
    script: str, folder: Path, *arguments: str, limit: float | None = None
) -> np.ndarray:
    threads = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
    (folder / "fit.R").write_text(script)
    command = ["Rscript", str(folder / "fit.R"), str(folder), *arguments]
    subprocess.run(command, check=True, env=os.environ | threads, timeout=limit)
    return np.fromfile(folder / "out")
