"""Measures twillfs against itself: degraded, on slow members, and as it grows."""

import os
import shutil
import statistics
import threading
import time
from collections.abc import Callable
from pathlib import Path

from commands import twillfs
from crowds import compare_sizes
from mounts import Site
from workloads import (
    drop_caches,
    fio,
    fsync_path,
    random_read,
    random_write,
    seconds,
    sequential_read,
    sequential_write,
)

Figures = dict[str, float]
GIBIBYTE = 1 << 30
EXPANSION = 6 / 4


def job_rate(*command: str | Path) -> float:
    drop_caches()
    return 2 * GIBIBYTE / 1e6 / seconds(lambda: twillfs(*command))


def degraded(site: Site) -> Figures:
    big = site.mountpoint / "big"
    figures = {"write MB/s": sequential_write(big, 2048)}
    # Left out rather than deleted, so that the disk is not busy discarding them.
    reads: dict[int, list[float]] = {0: [], 2: []}
    for _ in range(3):
        for lost, rates in reads.items():
            site.unmount()
            twillfs("mount", "-o", "ro", *site.members[lost:], site.mountpoint)
            rates.append(sequential_read(big, 2048))
    figures["read MB/s"] = statistics.median(reads[0])
    figures["read with two members lost MB/s"] = statistics.median(reads[2])
    site.remount()
    figures["scrub MB/s"] = job_rate("scrub", site.mountpoint)
    for member in site.members[:2]:
        shutil.rmtree(member)
    os.sync()
    twillfs("replace", site.mountpoint, site.members[0])
    figures["replace MB/s"] = job_rate("replace", site.mountpoint, site.members[1])
    figures["reshape to 3+3 MB/s"] = job_rate("reshape", "-k", "3", "-m", "3", site.mountpoint)
    return figures


def slow_members(site: Site) -> Figures:
    """Every member serves one request at a time, each 5 ms late."""
    os.environ["TWILLFS_MEMBER_DELAY_MS"] = "5"
    site.remount()
    del os.environ["TWILLFS_MEMBER_DELAY_MS"]
    big, small, alone = site.mountpoint / "big", site.mountpoint / "small", site.members[0].parent / "alone"
    # The same 1 MiB direct requests that a member gets, with the same delay after each.
    one = ["--bs=1M", "--direct=1", "--thinktime=5ms"]
    figures = {
        "one member write MB/s": fio(alone, "--rw=write", "--end_fsync=1", *one, mebibytes=256) / 1e6,
        "write MB/s": sequential_write(big),
        "one member read MB/s": fio(alone, "--rw=read", *one, mebibytes=256) / 1e6,
        "read MB/s": sequential_read(big),
    }
    small.write_bytes(os.urandom(4096))
    fsync_path(small)
    writer = threading.Thread(target=sequential_write, args=(site.mountpoint / "other", 2048))
    writer.start()
    lookups: list[float] = []
    reads: list[float] = []
    descriptor = os.open(small, os.O_RDONLY)
    while writer.is_alive():
        # A name that was never asked for cannot be answered from the kernel's cache.
        lookups.append(seconds((site.mountpoint / f"absent{len(lookups)}").exists))
        os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
        reads.append(seconds(lambda: os.pread(descriptor, 4096, 0)))
        time.sleep(0.005)
    os.close(descriptor)
    for name, times in (("stat", lookups), ("small read", reads)):
        figures[f"{name} during a write, median ms"] = 1000 * statistics.median(times)
        figures[f"{name} during a write, worst ms"] = 1000 * max(times)
    return figures


def space(site: Site) -> Figures:
    def overhead(data_bytes: int) -> float:
        # The room that is held for writing goes back once the volume is quiet.
        time.sleep(6)
        return 100 * (site.backing_bytes() / (data_bytes * EXPANSION) - 1)

    big = site.mountpoint / "big"
    for index in range(10_000):
        (site.mountpoint / f"file{index}").write_bytes(os.urandom(5000))
    fsync_path(site.mountpoint)
    figures = {"10,000 files of 5 kB, % over ideal": overhead(10_000 * 5000)}
    for file in site.mountpoint.iterdir():
        file.unlink()
    twillfs("compact", site.mountpoint)
    sequential_write(big)
    figures["1 GiB file, % over ideal"] = overhead(GIBIBYTE)
    fio(big, "--rw=randwrite", "--bs=4k", "--norandommap", "--end_fsync=1")
    twillfs("compact", site.mountpoint)
    figures["after 1 GiB of 4 KiB overwrites and compact, % over ideal"] = overhead(GIBIBYTE)
    figures["daemon peak MiB"] = site.peak_mebibytes()
    return figures


def large_files(site: Site) -> Figures:
    figures = {}
    for gibibytes in (1, 10):
        # What the disk itself takes at this size, since some throttle long writes.
        alone = site.members[0].parent / "alone"
        rate = fio(alone, "--rw=write", "--bs=8M", "--direct=1", mebibytes=gibibytes * 1536)
        figures[f"bare disk / {EXPANSION} at {gibibytes} GiB"] = rate / 1e6 / EXPANSION
        alone.unlink()
        big = site.mountpoint / f"big{gibibytes}"
        for workload in (sequential_write, sequential_read, random_read, random_write):
            figures[f"{workload.__name__} at {gibibytes} GiB"] = workload(big, gibibytes << 10)
    figures["daemon peak MiB"] = site.peak_mebibytes()
    return figures


SUITES: dict[str, Callable[[Site], Figures]] = {
    "degraded": degraded,
    "slow-members": slow_members,
    "space": space,
    "large-files": large_files,
    "many-files": lambda site: compare_sizes(site, per_directory=1000),
    "one-directory": lambda site: compare_sizes(site, per_directory=10_000_000),
}
