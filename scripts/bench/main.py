"""Measures a mounted 4+2 volume. Run it through scripts/bench-mount."""

import argparse
import statistics
import tempfile
from pathlib import Path

import buckets
import compressed
import concurrency
import hard_disks
import limits
from mounts import BOTH, COMPRESSED, ENCRYPTED, mounted
from rivals import BARE, DO_NOTHING, WITH_SNAPSHOTS, compare
from workloads import GROUPS

import snapshots

ON_HARD_DISKS = {**hard_disks.SUITES, **compressed.HARD_DISK_SUITES}
SUITES = {**limits.SUITES, **ON_HARD_DISKS, **snapshots.SUITES, **compressed.SUITES, "concurrency": concurrency.measure}
AGAINST_BTRFS = ["twillfs", "btrfs", DO_NOTHING, BARE]
# The contenders, whether they are on modelled hard disks, and the workloads.
TABLES = {
    "flash": (AGAINST_BTRFS, False, list(GROUPS)),
    "hard-disks": (AGAINST_BTRFS, True, list(GROUPS)),
    "snapshots": (["twillfs", WITH_SNAPSHOTS], False, list(GROUPS)),
    "features": (["twillfs", COMPRESSED, ENCRYPTED], False, list(GROUPS)),
    "gocryptfs": ([BOTH, "gocryptfs"], False, list(GROUPS)),
    "fuse-rivals": (["twillfs", "gluster", "mergerfs"], False, ["large", "small"]),
}


def measure(suite: str, scratch: Path, round_count: int) -> str:
    if suite in TABLES:
        names, on_hard_disks, groups = TABLES[suite]
        return compare(names, scratch, round_count, on_hard_disks, groups)
    if suite in buckets.SUITES:
        return "".join(f"{name}: {it:,.2f}\n" for name, it in buckets.SUITES[suite](scratch, round_count).items())
    rounds = []
    for _ in range(round_count):
        with mounted("twillfs", scratch, suite in ON_HARD_DISKS) as site:
            rounds.append(SUITES[suite](site))
    return "".join(f"{name}: {statistics.median(it[name] for it in rounds):,.2f}\n" for name in rounds[0])


def main() -> None:
    known = [*TABLES, *SUITES, *buckets.SUITES]
    parser = argparse.ArgumentParser(prog="scripts/bench-mount", description=__doc__)
    parser.add_argument("suites", nargs="*", metavar="SUITE", help=f"{', '.join(known)}; by default the first two")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--dir", type=Path, default=Path("/var/tmp"), help="on the disk to measure")
    arguments = parser.parse_args()
    if not set(arguments.suites) <= set(known):
        parser.error(f"the suites are {', '.join(known)}")
    with tempfile.TemporaryDirectory(dir=arguments.dir) as folder:
        for suite in arguments.suites or known[:2]:
            print(f"{suite}\n\n{measure(suite, Path(folder).resolve(), arguments.rounds)}", flush=True)


if __name__ == "__main__":
    main()
