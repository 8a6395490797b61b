"""The cost of an operation among 100,000 files and among 1,000,000, on two volumes in turn."""

import collections
import os
import random
import signal
import statistics
from collections.abc import Callable, Iterable
from pathlib import Path

from mounts import Site, mounted
from workloads import drop_caches, fsync_path, seconds

SAMPLE = 10_000
TURNS = 3


def create(file: str) -> None:
    descriptor = os.open(file, os.O_WRONLY | os.O_CREAT)
    os.write(descriptor, b"x" * 100)
    os.close(descriptor)


class Crowd:
    """A volume that holds many files."""

    def __init__(self, site: Site, count: int, per_directory: int) -> None:
        self.site, self.count, self.per_directory = site, count, per_directory
        self.peak_mebibytes = 0.0
        for index in range(0, count + (TURNS + 1) * SAMPLE, per_directory):
            os.mkdir(os.path.dirname(self.path(index)))
        for index in range(count):
            create(self.path(index))

    def path(self, index: int) -> str:
        # Scrambled, so that new names do not all sort last.
        name = f"{index * 2654435761 % (1 << 32):08x}"
        return f"{self.site.mountpoint}/dir{index // self.per_directory}/{name}"

    def microseconds(self, operation: Callable[[str], object], indexes: Iterable[int]) -> float:
        """With every cache cold, the daemon's too, and including the commit."""
        files = list(map(self.path, indexes))
        self.peak_mebibytes = max(self.peak_mebibytes, self.site.peak_mebibytes())
        self.site.remount()
        drop_caches()
        taken = seconds(lambda: list(map(operation, files)))
        taken += seconds(lambda: fsync_path(self.site.mountpoint))
        return 1e6 * taken / len(files)

    def newest(self, turn: int) -> range:
        return range(self.count + turn * SAMPLE, self.count + (turn + 1) * SAMPLE)

    def oldest(self, turn: int) -> range:
        return range(turn * SAMPLE, (turn + 1) * SAMPLE)

    def scattered(self, turn: int) -> list[int]:
        return random.Random(turn).sample(range(turn * SAMPLE, self.count), SAMPLE)


Choice = Callable[[Crowd, int], Iterable[int]]
OPERATIONS: dict[str, tuple[Callable[[str], object], Choice]] = {
    "create": (create, Crowd.newest),
    "stat at random": (os.stat, Crowd.scattered),
    "stat": (os.stat, Crowd.oldest),
    "read": (lambda file: Path(file).read_bytes(), Crowd.oldest),
    "unlink": (os.unlink, Crowd.oldest),
}


def compare_sizes(site: Site, per_directory: int) -> dict[str, float]:
    large = Crowd(site, 1_000_000, per_directory)
    costs: dict[str, list[float]] = collections.defaultdict(list)
    with mounted("twillfs", site.mountpoint.parent) as other:
        small = Crowd(other, 100_000, per_directory)
        for turn in range(TURNS):
            for name, (operation, choose) in OPERATIONS.items():
                for crowd in (small, large):
                    cost = crowd.microseconds(operation, choose(crowd, turn))
                    costs[f"{name} µs at {crowd.count:,}"].append(cost)
    figures = {name: statistics.median(taken) for name, taken in costs.items()}
    figures["daemon peak MiB"] = large.peak_mebibytes
    site.unmount()
    drop_caches()
    figures["mount s"] = seconds(site.mount)
    for index in large.newest(TURNS):
        create(large.path(index))
    os.kill(site.daemon(), signal.SIGKILL)
    drop_caches()
    figures["mount after a crash s"] = seconds(site.mount)
    return figures
