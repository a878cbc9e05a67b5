"""Put the tables that a vignette wrote in its page of the manual: python -m benchmarks.vignette_tables FOLDER PAGE"""

from __future__ import annotations

import argparse
import re
from pathlib import Path

from benchmarks.tables import DOCS, publish

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("page")
    options = parser.parse_args()
    for name in re.findall(r"<!-- (\w+) -->", (DOCS / options.page).read_text("utf-8")):
        publish(options.page, name, (options.folder / f"{name}.md").read_text("utf-8").strip(), write=True)
