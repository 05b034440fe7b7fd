"""Running R's mgcv on a table. Only its fit is timed."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

SCRIPT = """
suppressMessages(library(mgcv))
read <- function(name) readBin(name, "double", file.size(name) / 8)
table <- as.data.frame(matrix(read("table"), ncol = {columns} + 1))
names(table) <- c(paste0("x", seq_len({columns}) - 1), "y")
for (at in c({factors})) table[[at]] <- factor(table[[at]])
for (split in seq_len({splits})) {{
    train <- table[read(paste0("train", split)), ]
    test <- table[read(paste0("test", split)), ]
    for (at in c({factors})) {{  # a level that training lacks counts as its commonest
        unseen <- !(test[[at]] %in% train[[at]])
        test[[at]][unseen] <- names(which.max(base::table(train[[at]])))
    }}
    seconds <- Inf
    for (run in seq_len({runs}))
        seconds <- min(seconds, system.time(fit <- {call})[["elapsed"]])
    predicted <- as.numeric(predict(fit, test, type = "response"))
    writeBin(c(seconds, predicted), paste0("result", split))
}}
"""


def predictions(call, x, y, splits, runs=1, limit=None):
    """For each (train, test) pair of masks, the predictions and the least seconds of ``runs``.

    ``call`` is R code that fits ``y`` to ``x0``, ``x1``, ... in the frame ``train``. After
    ``limit`` seconds it raises ``subprocess.TimeoutExpired``.
    """
    if not shutil.which("Rscript"):
        raise SystemExit("This benchmark needs R and mgcv (Debian: r-cran-mgcv).")
    columns = [column for _, column in pd.DataFrame(x).items()]
    factors = [at + 1 for at, column in enumerate(columns) if column.dtype == "category"]
    numbers = [column.cat.codes if column.dtype == "category" else column for column in columns]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        np.array([*numbers, y], float).tofile(folder / "table")
        for number, split in enumerate(splits, 1):
            for role, rows in zip(("train", "test"), split, strict=True):
                (np.flatnonzero(rows) + 1.0).tofile(folder / f"{role}{number}")
        fields = {"columns": len(columns), "splits": len(splits), "runs": runs, "call": call}
        script = SCRIPT.format(factors=", ".join(map(str, factors)), **fields)
        (folder / "fit.R").write_text(script)
        subprocess.run(["Rscript", "fit.R"], cwd=folder, check=True, timeout=limit)
        results = [np.fromfile(folder / f"result{at + 1}") for at in range(len(splits))]
    return [(result[1:], result[0]) for result in results]
