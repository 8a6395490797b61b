"""Whether operations on cached metadata wait for those that need a member, among a million files."""

import contextlib
import itertools
import multiprocessing
import os
import random
import signal
import statistics
import subprocess
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from multiprocessing.connection import Connection

from commands import run, twillfs
from mounts import Site
from workloads import drop_caches, fsync_path, seconds

Figures = dict[str, float]
Operation = Callable[[], object]

FILE_COUNT = 1_000_000
PER_DIRECTORY = 1000
DELETED_SHARE = 0.7
TURNS = 3
LOOKUPS_PER_TURN = 160
HANG_SECONDS = 5
DEGRADED_EXIT_CODE = 3


def path(site: Site, index: int) -> str:
    # Scrambled, so that names and inodes are in different orders.
    return f"{site.mountpoint}/dir{index // PER_DIRECTORY}/{index * 2654435761 % (1 << 32):08x}"


def populate(site: Site) -> None:
    for index in range(FILE_COUNT):
        if index % PER_DIRECTORY == 0:
            os.mkdir(os.path.dirname(path(site, index)))
        os.mknod(path(site, index))
    (site.mountpoint / "hot").mkdir()
    for name in ("getxattr", "chmod", "write"):
        (site.mountpoint / "hot" / name).write_bytes(bytes(100))
    os.setxattr(site.mountpoint / "hot/getxattr", "user.colour", b"blue")


def cold_lookup(site: Site) -> None:
    os.stat(path(site, random.randrange(FILE_COUNT)))


@contextlib.contextmanager
def cached_operations(site: Site) -> Iterator[dict[str, Operation]]:
    """The kernel can answer none of these itself. Each has a file of its own, to share no lock there."""
    hot = site.mountpoint / "hot"
    directory = os.open(hot, os.O_RDONLY)
    files = {name: os.open(hot / name, os.O_RDWR) for name in ("getxattr", "chmod", "write")}
    modes = itertools.cycle([0o600, 0o644])
    operations: dict[str, Operation] = {
        "lookup": lambda: os.access(f"absent{time.monotonic_ns()}", os.F_OK, dir_fd=directory),
        "getxattr": lambda: os.getxattr(files["getxattr"], "user.colour"),
        "chmod": lambda: os.fchmod(files["chmod"], next(modes)),
        "write": lambda: os.pwrite(files["write"], bytes(100), 0),
    }
    try:
        for operation in operations.values():
            operation()
        yield operations
    finally:
        for descriptor in (directory, *files.values()):
            os.close(descriptor)


@contextlib.contextmanager
def repeated(operation: Operation, pause_seconds: float = 0) -> Iterator[list[float]]:
    """Repeats it in another process. Afterwards the list holds the seconds that each took."""

    def repeat(parent: Connection) -> None:
        taken = []
        while not parent.poll(pause_seconds):
            taken.append(seconds(operation))
        parent.send(taken)

    ours, theirs = multiprocessing.Pipe()
    process = multiprocessing.get_context("fork").Process(target=repeat, args=(theirs,))
    process.start()
    theirs.close()
    times: list[float] = []
    try:
        yield times
    finally:
        ours.send(None)
        times.extend(ours.recv())
        process.join()


def rate(operation: Operation) -> float:
    """Over one commit interval."""
    start, count = time.perf_counter(), 0
    while (elapsed := time.perf_counter() - start) < 2:
        operation()
        count += 1
    return count / elapsed


def cold_rate(site: Site, thread_count: int, lookup_count: int) -> float:
    with ThreadPoolExecutor(thread_count) as pool:
        return lookup_count / seconds(lambda: list(pool.map(cold_lookup, [site] * lookup_count)))


def on_slow_members(site: Site) -> Figures:
    os.environ["TWILLFS_MEMBER_DELAY_MS"] = "10"
    site.remount()
    del os.environ["TWILLFS_MEMBER_DELAY_MS"]
    # Reads the top of the tree, which would otherwise count against whichever went first.
    cold_rate(site, 8, 5 * LOOKUPS_PER_TURN)
    rates: dict[str, list[float]] = {}
    for _, thread_count in itertools.product(range(TURNS), (1, 8)):
        taken = cold_rate(site, thread_count, LOOKUPS_PER_TURN)
        rates.setdefault(f"cold lookups/s, {thread_count} at once", []).append(taken)
    with cached_operations(site) as operations:
        for _, (name, operation) in itertools.product(range(TURNS), operations.items()):
            rates.setdefault(f"{name}/s alone", []).append(rate(operation))
            with repeated(lambda: cold_lookup(site)):
                rates.setdefault(f"{name}/s beside cold lookups", []).append(rate(operation))
    return {name: statistics.median(taken) for name, taken in rates.items()}


def status(site: Site) -> None:
    command = [os.environ["TWILLFS"], "status", str(site.mountpoint)]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode not in (0, DEGRADED_EXIT_CODE):
        raise RuntimeError(f"status exited {done.returncode}: {done.stdout}{done.stderr}")


def latencies(site: Site, title: str, disturbance: Operation) -> Figures:
    with cached_operations(site) as operations, contextlib.ExitStack() as probes:
        times = {name: probes.enter_context(repeated(it, 0.002)) for name, it in operations.items()}
        times["status"] = probes.enter_context(repeated(lambda: status(site), 0.03))
        figures = {f"{title}: s": seconds(disturbance)}
    for name, taken in times.items():
        figures[f"{title}: {name}, 99th percentile ms"] = 1000 * sorted(taken)[len(taken) * 99 // 100]
        figures[f"{title}: {name}, worst ms"] = 1000 * max(taken)
    return figures


@contextlib.contextmanager
def through_bindfs(site: Site, member_count: int) -> Iterator[int]:
    """Remounts with the first members behind bindfs, and gives the id of its process."""
    folder = site.mountpoint.parent
    view = folder.with_name("bindfs")
    view.mkdir()
    with contextlib.ExitStack() as cleanup:
        cleanup.callback(view.rmdir)
        bindfs = cleanup.enter_context(subprocess.Popen(["bindfs", "-f", folder, view]))
        cleanup.callback(bindfs.terminate)
        while not view.is_mount() and bindfs.poll() is None:
            time.sleep(0.05)
        site.unmount()
        cleanup.callback(site.mount)
        behind = [view / member.name for member in site.members[:member_count]]
        twillfs("mount", *behind, *site.members[member_count:], site.mountpoint)
        cleanup.callback(site.unmount)
        yield bindfs.pid


def with_hung_members(site: Site, member_count: int) -> Figures:
    title = f"{member_count} hung"
    cold: list[float] = []
    with through_bindfs(site, member_count) as bindfs:

        def hang() -> None:
            with repeated(lambda: cold_lookup(site)) as times:
                os.kill(bindfs, signal.SIGSTOP)
                try:
                    time.sleep(HANG_SECONDS)
                finally:
                    os.kill(bindfs, signal.SIGCONT)
            cold.extend(times)

        drop_caches()
        figures = latencies(site, title, hang)
    # Shows that a read did hang.
    return {**figures, f"{title}: cold lookup, worst ms": 1000 * max(cold)}


def during_compact(site: Site, title: str) -> Figures:
    def metadata_mebibytes() -> float:
        return int(run("du", "-sk", site.members[0]).split()[0]) / 1024

    fsync_path(site.mountpoint)
    before = metadata_mebibytes()
    figures = latencies(site, title, lambda: twillfs("compact", site.mountpoint))
    return {**figures, f"{title}: MiB before": before, f"{title}: MiB after": metadata_mebibytes()}


def measure(site: Site) -> Figures:
    populate(site)
    figures = on_slow_members(site)
    site.remount()
    figures |= latencies(site, "undisturbed", lambda: time.sleep(HANG_SECONDS))
    for member_count in (1, len(site.members)):
        figures |= with_hung_members(site, member_count)
    figures |= during_compact(site, "compact")
    for index in range(FILE_COUNT):
        if random.random() < DELETED_SHARE:
            os.unlink(path(site, index))
    return figures | during_compact(site, "compact after deletes")
