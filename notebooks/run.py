"""Run every notebook, and put the copies with their figures in build/notebooks."""

import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import nbclient
import nbformat

HERE = Path(__file__).parent
OUTPUT = HERE.parent / "build" / "notebooks"


def run(path: Path) -> None:
    notebook = nbformat.read(path, as_version=4)
    nbclient.execute(notebook, cwd=str(OUTPUT), timeout=900, coalesce_streams=True)
    nbformat.write(notebook, OUTPUT / path.name)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    figures = sum("image/png" in output.get("data", {}) for output in outputs)
    if not figures:
        raise SystemExit(f"{path.name} shows no figure.")
    print(f"{path.name}: {figures} figures", flush=True)


if __name__ == "__main__":
    OUTPUT.mkdir(parents=True, exist_ok=True)
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(run, [Path(name) for name in sys.argv[1:]] or sorted(HERE.glob("*.ipynb"))))
