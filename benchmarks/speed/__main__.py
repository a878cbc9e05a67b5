"""Speed beside the peers, in one run on one thread: python -m benchmarks.speed [part ...] [--write]"""

from __future__ import annotations

import argparse
import os
import sys
from pathlib import Path

PARTS = ["peers", "families", "large", "passes", "incomplete", "scale", "threads", "dask"]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=PARTS, help=f"any of {', '.join(PARTS)}")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--no-mgcv", action="store_true")
    parser.add_argument("--adelie-env", type=Path, default=Path("build/adelie"), help="made if it is not there")
    parser.add_argument("--write", action="store_true", help="put the tables in docs/speed.md and dask.md")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()!r}")
    # Set before NumPy loads, and inherited by every peer.
    os.environ.update(dict.fromkeys(["OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"], "1"))
    from benchmarks.speed import cluster, incomplete, large, peers, report, scale, solvers, startup
    from benchmarks.tables import markdown, publish

    settings = options.seed, options.repeats, not options.no_mgcv

    def beside_peers() -> list[report.Ratio]:
        adelie = peers.adelie_python(options.adelie_env)
        return [*solvers.solver_ratios(adelie, *settings), *startup.startup_ratios(options.repeats)]

    ratios = {
        "peers": beside_peers,
        "families": lambda: solvers.family_ratios(*settings),
        "incomplete": lambda: incomplete.incomplete_ratios(options.seed, options.repeats),
        "large": lambda: large.large_ratios(*settings),
    }
    others = {"scale": (scale.HEADER, scale.scale_rows), "threads": (scale.THREADS_HEADER, scale.thread_rows)}
    others["dask"] = cluster.HEADER, cluster.cluster_rows
    others["passes"] = ["Passes over the rows", "Target", "Over the sample"], lambda: large.pass_rows(options.seed)
    publish("speed.md", "machine", report.machine(), options.write)
    met = []
    for part in options.parts:
        if part in ratios:
            header, rows = report.HEADER, [(ratio.cells(), ratio.is_met) for ratio in ratios[part]()]
        else:
            header, rows = others[part][0], list(others[part][1]())
        publish(
            "dask.md" if part == "dask" else "speed.md",
            part,
            markdown(header, (cells for cells, _ in rows)),
            options.write,
        )
        met += [is_met for _, is_met in rows]
    return not all(met)


if __name__ == "__main__":
    sys.exit(main())
