"""Runs the workloads on twillfs and its rivals in turn, and prints the medians."""

import json
import statistics
import sys
from pathlib import Path

from mounts import MEMBER_COUNT, VARIANTS, mounted
from workloads import GROUPS, Rates, Scale, fio

from snapshots import take_many

DATA_SHARDS = 4
# What the hardware and FUSE allow. They are no rivals, and have no ratio of their own.
BARE, DO_NOTHING = "bare disks", "do-nothing daemon"
WITH_SNAPSHOTS = "1,000 snapshots"
FLASH, HARD_DISKS = Scale(1024, 10_000), Scale(512, 3000)


def bare_rates(file: Path, scale: Scale, on_hard_disks: bool) -> Rates:
    """Direct I/O on one disk, as the volume's rate that would keep its disks as busy."""

    def rate(*options: str, jobs: int = 1) -> float:
        return fio(file, "--direct=1", *options, mebibytes=scale.mebibytes * jobs, jobs=jobs)

    disks = MEMBER_COUNT if on_hard_disks else 1
    write = rate("--rw=write", "--bs=8M", "--end_fsync=1") / 1e6 * disks * DATA_SHARDS / MEMBER_COUNT
    read = rate("--rw=read", "--bs=8M") / 1e6
    small = ["--bs=4k", "--runtime=2", "--time_based", "--randrepeat=0"]
    return {
        **dict.fromkeys(["seq_write", "write_8", "scattered_write"], write),
        "seq_read": read * min(disks, DATA_SHARDS),
        **dict.fromkeys(["read_8", "scattered_read"], read * disks),
        "rand_read_4k": rate("--rw=randread", *small) / 4096,
        "rand_read_8": rate("--rw=randread", *small, jobs=8 // disks) / 4096 * disks,
        "fsync_4k": rate("--rw=write", "--fdatasync=1", *small, jobs=MEMBER_COUNT // disks) / 4096 * disks / MEMBER_COUNT,
    }


def measure(name: str, scratch: Path, on_hard_disks: bool, groups: list[str]) -> Rates:
    scale = HARD_DISKS if on_hard_disks else FLASH
    kind = "twillfs" if name == WITH_SNAPSHOTS else name
    with mounted(kind, scratch, on_hard_disks and name != DO_NOTHING) as site:
        if name == WITH_SNAPSHOTS:
            take_many(site.mountpoint)
        if name == BARE:
            return bare_rates(site.disks[0] / "file", scale, on_hard_disks)
        # In one process, GlusterFS does not list the files that it has stored.
        wanted = [group for group in groups if (name, group) != ("gluster", "small")]
        rates = {row: rate for group in wanted for row, rate in GROUPS[group](site.mountpoint, scale).items()}
        return {**rates, "peak MiB": site.peak_mebibytes()} if name in VARIANTS else rates


def compare(names: list[str], scratch: Path, rounds: int, on_hard_disks: bool, groups: list[str]) -> str:
    """Beside each rate but those of the first name is that of the first over it."""
    results: dict[str, list[Rates]] = {name: [] for name in names}
    for _ in range(rounds):
        for name, runs in results.items():
            runs.append(measure(name, scratch, on_hard_disks, groups))
            print(name, json.dumps({row: round(rate) for row, rate in runs[-1].items()}), file=sys.stderr)
    peak = max(rates.pop("peak MiB", 0) for runs in results.values() for rates in runs)
    ours, *others = ({row: statistics.median(it[row] for it in runs) for row in runs[0]} for runs in results.values())
    rows = [["", *names], ["---"] + ["---:"] * len(names)]
    for row, rate in ours.items():
        cells = (f"{theirs[row]:,.0f} ({rate / theirs[row]:.2f})" if row in theirs else "" for theirs in others)
        rows.append([row, f"{rate:,.0f}", *cells])
    means = (statistics.geometric_mean(ours[row] / rate for row, rate in theirs.items()) for theirs in others)
    cells = ("" if name in (BARE, DO_NOTHING) else f"({mean:.2f})" for name, mean in zip(names[1:], means))
    rows.append(["geometric mean", "", *cells])
    return "".join(f"| {' | '.join(row)} |\n" for row in rows) + f"\nThe daemon peaked at {peak:.0f} MiB.\n"
