"""Speed beside the peers, in one run on one thread: python -m benchmarks.speed [part ...] [--write]"""

from __future__ import annotations

import argparse
import os
import sys
from pathlib import Path

from benchmarks.tables import markdown, publish

PARTS = ["peers", "families", "scale"]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=PARTS, help=f"any of {', '.join(PARTS)}")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--no-mgcv", action="store_true")
    parser.add_argument("--adelie-env", type=Path, default=Path("build/adelie"), help="made if it is not there")
    parser.add_argument("--write", action="store_true", help="put the tables in docs/speed.md")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()!r}")
    # Set before NumPy loads, and inherited by every peer.
    os.environ.update(dict.fromkeys(["OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"], "1"))
    from benchmarks.speed import peers, report, scale, solvers, startup

    met = []
    if "peers" in options.parts:
        adelie = peers.adelie_python(options.adelie_env)
        ratios = [*solvers.solver_ratios(adelie, options.seed, options.repeats, not options.no_mgcv)]
        ratios += startup.startup_ratios(options.repeats)
        publish("speed.md", "peers", markdown(report.HEADER, (ratio.cells() for ratio in ratios)), options.write)
        met += [ratio.is_met for ratio in ratios]
    if "families" in options.parts:
        ratios = list(solvers.family_ratios(options.seed, options.repeats, not options.no_mgcv))
        publish("speed.md", "families", markdown(report.HEADER, (ratio.cells() for ratio in ratios)), options.write)
        met += [ratio.is_met for ratio in ratios]
    if "scale" in options.parts:
        rows = list(scale.scale_rows())
        publish("speed.md", "scale", markdown(scale.HEADER, (cells for cells, _ in rows)), options.write)
        met += [is_met for _, is_met in rows]
    return not all(met)


if __name__ == "__main__":
    sys.exit(main())
