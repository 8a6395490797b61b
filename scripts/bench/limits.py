"""Measures twillfs against itself: degraded, on slow members, and as it grows."""

import collections
import os
import random
import shutil
import signal
import statistics
import threading
import time
from collections.abc import Callable
from pathlib import Path

from mounts import Site, twillfs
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


def peak_mebibytes(site: Site) -> float:
    lines = Path(f"/proc/{site.daemon()}/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("VmHWM")) / 1024


def remount(site: Site) -> None:
    site.unmount()
    site.mount()


def job_rate(*command: str | Path) -> float:
    drop_caches()
    return 2 * GIBIBYTE / 1e6 / seconds(lambda: twillfs(*command))


def degraded(site: Site) -> Figures:
    big = site.mountpoint / "big"
    figures = {"write MB/s": sequential_write(big, 2048), "read MB/s": sequential_read(big, 2048)}
    figures["scrub MB/s"] = job_rate("scrub", site.mountpoint)
    for member in site.members[:2]:
        shutil.rmtree(member)
    os.sync()
    time.sleep(1)
    figures["read with two members lost MB/s"] = sequential_read(big, 2048)
    twillfs("replace", site.mountpoint, site.members[0])
    figures["replace MB/s"] = job_rate("replace", site.mountpoint, site.members[1])
    figures["reshape to 3+3 MB/s"] = job_rate("reshape", "-k", "3", "-m", "3", site.mountpoint)
    return figures


def slow_members(site: Site) -> Figures:
    """Every member serves one request at a time, each 5 ms late."""
    os.environ["TWILLFS_MEMBER_DELAY_MS"] = "5"
    remount(site)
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
    figures["daemon peak MiB"] = peak_mebibytes(site)
    return figures


def large_files(site: Site) -> Figures:
    figures = {}
    for gibibytes in (1, 10):
        big = site.mountpoint / f"big{gibibytes}"
        for workload in (sequential_write, sequential_read, random_read, random_write):
            figures[f"{workload.__name__} at {gibibytes} GiB"] = workload(big, gibibytes << 10)
    figures["daemon peak MiB"] = peak_mebibytes(site)
    return figures


def many_files(site: Site, per_directory: int) -> Figures:
    """The cost of 10,000 operations, three times over, with 100,000 files and with 1,000,000."""
    sample, rng, count = 10_000, random.Random(1), 0
    peaks: list[float] = []

    def path(index: int) -> str:
        # Scrambled, so that new names do not all sort last.
        return f"{site.mountpoint}/dir{index // per_directory}/{index * 2654435761 % (1 << 32):08x}"

    def create(file: str) -> None:
        descriptor = os.open(file, os.O_WRONLY | os.O_CREAT)
        os.write(descriptor, b"x" * 100)
        os.close(descriptor)

    def cost(operation: Callable[[str], object], files: list[str]) -> float:
        peaks.append(peak_mebibytes(site))
        remount(site)
        drop_caches()
        taken = seconds(lambda: list(map(operation, files)))
        taken += seconds(lambda: fsync_path(site.mountpoint))
        return 1e6 * taken / len(files)

    operations: dict[str, Callable[[str], object]] = {
        "stat": os.stat,
        "read": lambda file: Path(file).read_bytes(),
        "unlink": os.unlink,
    }
    for index in range(0, 1_005_000, per_directory):
        os.mkdir(os.path.dirname(path(index)))
    figures = {}
    for total in (100_000, 1_000_000):
        for index in range(count, total - 3 * sample):
            create(path(index))
        count = total
        costs: dict[str, list[float]] = collections.defaultdict(list)
        for start in range(total - 3 * sample, total, sample):
            costs["create"].append(cost(create, list(map(path, range(start, start + sample)))))
            costs["stat at random"].append(cost(os.stat, list(map(path, rng.sample(range(start), sample)))))
            older = start - total // 2
            neighbours = list(map(path, range(older, older + sample)))
            for name, operation in operations.items():
                costs[name].append(cost(operation, neighbours))
            for unlinked in neighbours:
                create(unlinked)
        figures |= {f"{name} µs at {total:,}": statistics.median(taken) for name, taken in costs.items()}
    figures["daemon peak MiB"] = max(peaks)
    site.unmount()
    drop_caches()
    figures["mount s"] = seconds(site.mount)
    for index in range(count, count + 5000):
        create(path(index))
    os.kill(site.daemon(), signal.SIGKILL)
    drop_caches()
    figures["mount after a crash s"] = seconds(site.mount)
    return figures


SUITES: dict[str, Callable[[Site], Figures]] = {
    "degraded": degraded,
    "slow-members": slow_members,
    "space": space,
    "large-files": large_files,
    "many-files": lambda site: many_files(site, 1000),
    "one-directory": lambda site: many_files(site, 10_000_000),
}
