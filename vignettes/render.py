"""Run the vignettes and write them as HTML with their figures: python vignettes/render.py [NAME ...]

The pages go to the folder in AJLSTAT_OUTPUT (build/vignettes). AJLSTAT_QUICK=1 runs few replicates.
"""

from __future__ import annotations

import os
import shutil
import subprocess
import sys
from pathlib import Path

import jupytext
from nbclient import NotebookClient
from nbconvert import HTMLExporter

HERE = Path(__file__).resolve().parent
NOTEBOOKS = [
    "quickstart",
    "bootstrap",
    "trial",
    "policy",
    "event_study",
    "counts",
    "changepoints",
    "many_covariates",
    "paper_study",
    "sleep",
]
R_PACKAGE = HERE.parent / "r_bridge"
FROM_R = "from_r"
UNWRAPPED_TABLES = ".jp-OutputArea-output pre { white-space: pre !important; overflow-x: auto; }"


def render_notebook(name: str, page: Path) -> None:
    notebook = jupytext.read(HERE / f"{name}.py")
    NotebookClient(notebook, kernel_name="python3", resources={"metadata": {"path": str(HERE)}}).execute()
    # No scripts from elsewhere, so that a page opens offline.
    exporter = HTMLExporter(exclude_input_prompt=True, exclude_output_prompt=True, mathjax_url="", require_js_url="")
    html, _ = exporter.from_notebook_node(notebook, {"metadata": {"name": name}})
    page.write_text(html.replace("</head>", f"<style>{UNWRAPPED_TABLES}</style></head>", 1), "utf-8")


def render_r(page: Path) -> None:
    """With this clone's R package, installed for the occasion, and this Python."""
    if shutil.which("Rscript") is None:
        print(f"Skipped {page.name}: it needs R (see docs/r.md).")
        return
    library = page.parent / "r-library"
    library.mkdir(exist_ok=True)
    subprocess.run(["R", "CMD", "INSTALL", f"--library={library}", R_PACKAGE], check=True, capture_output=True)
    (source,) = R_PACKAGE.glob("vignettes/*.Rmd")
    code = (
        "given <- commandArgs(TRUE); .libPaths(c(given[3], .libPaths()));"
        "rmarkdown::render(given[1], output_file = given[2], intermediates_dir = tempdir(), quiet = TRUE)"
    )
    environment = os.environ | {"RETICULATE_PYTHON": sys.executable}
    subprocess.run(["Rscript", "-e", code, source, page, library], check=True, env=environment)


def main(names: list[str]) -> None:
    output = Path(os.environ.get("AJLSTAT_OUTPUT", "build/vignettes")).resolve()
    output.mkdir(parents=True, exist_ok=True)
    os.environ["AJLSTAT_OUTPUT"] = str(output)
    os.environ.pop("MPLBACKEND", None)
    for name in names or [*NOTEBOOKS, FROM_R]:
        if name not in (*NOTEBOOKS, FROM_R):
            raise SystemExit(f"There is no vignette {name!r}. The choices are {', '.join([*NOTEBOOKS, FROM_R])}.")
        page = output / f"{name}.html"
        print(f"Rendering {page}", flush=True)
        render_r(page) if name == FROM_R else render_notebook(name, page)


if __name__ == "__main__":
    main(sys.argv[1:])
