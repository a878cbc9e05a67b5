"""One line of the speed table, and the machine that it comes from."""

from __future__ import annotations

import os
import platform
import re
from dataclasses import dataclass
from pathlib import Path

from benchmarks.tables import marked

HEADER = ["Work", "Peer", "Ours (s)", "Peer (s)", "Peer ÷ ours", "Target"]


@dataclass(frozen=True)
class Ratio:
    """``is_bound`` marks a peer that was stopped before it finished."""

    work: str
    peer: str
    seconds: float
    peer_seconds: float
    target: float
    is_bound: bool = False

    @property
    def is_met(self) -> bool:
        return self.peer_seconds / self.seconds >= self.target

    def cells(self) -> list[str]:
        over = "> " * self.is_bound
        ratio = f"{over}{self.peer_seconds / self.seconds:.3g}"
        times = [f"{self.seconds:.3g}", f"{over}{self.peer_seconds:.3g}"]
        return [self.work, self.peer, *times, marked(ratio, self.is_met), f"≥ {self.target:.3g}"]


def machine() -> str:
    named = re.search(r"^model name\s*: (.+)$", Path("/proc/cpuinfo").read_text(), re.MULTILINE)
    processor = named[1] if named else platform.machine()
    return f"Measured on {os.cpu_count()} cores of {processor}, with Python {platform.python_version()}."
