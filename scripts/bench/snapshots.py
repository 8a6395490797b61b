"""What snapshots cost: among few files and many, to send, and to every other workload."""

import collections
import os
import statistics
import subprocess
from collections.abc import Callable
from pathlib import Path

from commands import twillfs
from crowds import Crowd
from mounts import Site, mounted
from workloads import (
    Rates,
    drop_caches,
    fsync_path,
    seconds,
    sequential_read,
    sequential_write,
)

CHANGED_FILES = 1000
TURNS = 5
SNAPSHOTS = 1000


def send(site: Site, *arguments: str) -> None:
    """Through a pipe, to a program that reads it all."""
    script = 'set -o pipefail; "$TWILLFS" send "$@" | dd of=/dev/null bs=1M status=none'
    subprocess.run(["bash", "-c", script, "send", site.mountpoint, *arguments], check=True)


def one_turn(crowd: Crowd, turn: int) -> dict[str, float]:
    """Seconds, with the start of the command, after changes that are spread over the volume."""
    site, old, new = crowd.site, str(turn), str(turn + 1)
    for index in range(turn, crowd.count, crowd.count // CHANGED_FILES):
        with open(crowd.path(index), "r+b") as file:
            file.write(b"changed")
    fsync_path(site.mountpoint)
    commands: dict[str, Callable[[], object]] = {
        "create": lambda: twillfs("snapshot", "create", site.mountpoint, new),
        "diff": lambda: twillfs("snapshot", "diff", site.mountpoint, old, new),
        "send --since": lambda: send(site, new, "--since", old),
        "delete": lambda: twillfs("snapshot", "delete", site.mountpoint, old),
    }
    return {name: seconds(command) for name, command in commands.items()}


def by_size(site: Site) -> Rates:
    taken: dict[str, list[float]] = collections.defaultdict(list)
    with mounted("twillfs", site.mountpoint.parent) as other:
        crowds = [Crowd(other, 10_000, 1000), Crowd(site, 1_000_000, 1000)]
        for crowd in crowds:
            twillfs("snapshot", "create", crowd.site.mountpoint, "0")
        for turn in range(TURNS):
            for crowd in crowds:
                for name, time in one_turn(crowd, turn).items():
                    taken[f"{name} ms at {crowd.count:,}"].append(1000 * time)
    figures = {name: statistics.median(times) for name, times in sorted(taken.items())}
    return {**figures, "daemon peak MiB": site.peak_mebibytes()}


def whole_stream(site: Site) -> Rates:
    big, mebibytes = site.mountpoint / "big", 2048
    sequential_write(big, mebibytes)
    twillfs("snapshot", "create", site.mountpoint, "whole")
    reads, sends = [], []
    for _ in range(TURNS):
        reads.append(sequential_read(big, mebibytes))
        drop_caches()
        sends.append((mebibytes << 20) / 1e6 / seconds(lambda: send(site, "whole")))
    read, sent = statistics.median(reads), statistics.median(sends)
    return {"read MB/s": read, "send MB/s": sent, "ratio": sent / read}


def take_many(mountpoint: Path) -> None:
    """Each has a change of its own: a new file, and an overwrite of an old one."""
    (mountpoint / "history").mkdir()
    for number in range(SNAPSHOTS):
        for name in (str(number), "log"):
            (mountpoint / "history" / name).write_bytes(os.urandom(4096))
        twillfs("snapshot", "create", mountpoint, str(number))


SUITES = {"snapshot-costs": by_size, "send": whole_stream}
