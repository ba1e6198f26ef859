"""Time R's mgcv on a DataFrame, in its own process and on one thread."""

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
  m <- if (args[3] == "bam") bam(f, data = d, select = TRUE, discrete = TRUE)
       else gam(f, data = d, select = TRUE, method = "REML")
  if (args[5] == "True") predict(m, se.fit = TRUE)
})[["elapsed"]]
writeBin(c(min(times), predict(m, read("test"))), file.path(args[1], "out"))
"""


def available() -> bool:
    command = ["Rscript", "-e", "library(mgcv)"]
    return bool(shutil.which("Rscript")) and not (
        subprocess.run(command, capture_output=True).returncode
    )


def additive(
    function: str,
    train: pd.DataFrame,
    test: pd.DataFrame,
    repeats: int,
    errors: bool = False,
) -> tuple[float, np.ndarray]:
    """The best time of ``gam`` or ``bam`` with selection, and its predictions.

    With ``errors``, the time includes standard errors at the fitted rows.
    """
    threads = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        train.to_numpy(float).tofile(folder / "train")
        test.assign(y=0.0)[train.columns].to_numpy(float).tofile(folder / "test")
        (folder / "fit.R").write_text(SCRIPT)
        arguments = [name, ",".join(train.columns), function, str(repeats), str(errors)]
        command = ["Rscript", str(folder / "fit.R"), *arguments]
        subprocess.run(command, check=True, env=os.environ | threads)
        output = np.fromfile(folder / "out")
    return float(output[0]), output[1:]
