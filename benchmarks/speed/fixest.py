"""R's fixest as a peer. It times itself, so that starting R and handing over data do not count."""

from __future__ import annotations

import json
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Any, NamedTuple


def is_installed() -> bool:
    """Whether `Rscript` has it, as after `micromamba install -c conda-forge r-fixest`."""
    command = ["Rscript", "-e", "library(fixest)"]
    return (
        bool(shutil.which("Rscript"))
        and not subprocess.run(command, capture_output=True).returncode
    )


class Fixest(NamedTuple):
    """2SLS with hospital and month effects, clustered by hospital."""

    outcome: str
    treatment: str
    instrument: str
    covariates: list[str]

    def measure(self, table: Any, warm_seconds: float) -> dict[str, Any]:
        """The same figures as for a contender in Python."""
        covariates, stage = " + ".join(self.covariates), f"{self.treatment} ~ {self.instrument}"
        formula = f"{self.outcome} ~ {covariates} | hospital + month | {stage}"
        with tempfile.TemporaryDirectory() as folder:
            _write(table[[*self[:3], *self.covariates, "hospital", "month"]], Path(folder))
            script = Path(__file__).with_suffix(".R")
            printed = subprocess.check_output(
                ["Rscript", script, folder, formula, str(warm_seconds)]
            )
        return json.loads(printed.splitlines()[-1])


def _write(table: Any, folder: Path) -> None:
    """As raw doubles, which R reads with no package."""
    lines = ["name,kind,rows"]
    with (folder / "values").open("wb") as file:
        for name, column in table.items():
            kind = {"f": "number", "i": "integer"}.get(column.dtype.kind, "category")
            (column.factorize()[0] if kind == "category" else column.to_numpy()).astype(
                float
            ).tofile(file)
            lines.append(f"{name},{kind},{len(column)}")
    (folder / "columns.csv").write_text("\n".join(lines) + "\n")
