"""A 2+1 volume on three S3 servers that answer 30 ms late, beside plain requests and `rclone mount`."""

import contextlib
import json
import os
import statistics
import subprocess
import tempfile
import time
import urllib.request
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from commands import run, twillfs
from workloads import (
    Rates,
    create_tree,
    drop_caches,
    fsync_path,
    per_second,
    read_tree,
    seconds,
    sequential_read,
    sequential_write,
)

SCRIPTS = Path(__file__).parent.parent
SERVERS, PROXIES = [9500, 9510, 9520], [9600, 9601, 9602]
DELAY_MS, OBJECT_MIB, STREAM_MIB, SMALL_FILES, FSYNCS = 30, 8, 1024, 200, 50
KEYS = {"AWS_ACCESS_KEY_ID": "twill", "AWS_SECRET_ACCESS_KEY": "not-a-secret"}


def proxy(port: int, setting: str = "") -> dict[str, int]:
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(f"http://127.0.0.1:{port}/-/{setting}") as it:
        return dict(json.load(it))


def requests(kind: str = "all") -> int:
    return sum(proxy(port).get(kind, 0) for port in PROXIES)


@contextlib.contextmanager
def servers(scratch: Path) -> Iterator[None]:
    os.environ.update(KEYS)
    with contextlib.ExitStack() as cleanup:
        cleanup.callback(run, "rm", "-r", *(scratch / str(port) for port in SERVERS))
        for port, front in zip(SERVERS, PROXIES):
            for command in (["s3-server", scratch / str(port), port], ["s3-proxy.py", front, port]):
                words = [str(SCRIPTS / str(command[0])), *map(str, command[1:])]
                started = cleanup.enter_context(subprocess.Popen(words, stderr=subprocess.DEVNULL))
                cleanup.callback(started.terminate)
        while not all((scratch / str(port) / "pid").exists() for port in SERVERS):
            time.sleep(0.2)
        for port in PROXIES:
            proxy(port, f"delay_ms={DELAY_MS}")
        yield


@contextlib.contextmanager
def volume(scratch: Path) -> Iterator[tuple[Path, Callable[[], None]]]:
    """Gives the mountpoint, and what remounts it."""
    mountpoint, source = scratch / "mnt", [f"s3+http://127.0.0.1:{port}/tank/volume" for port in PROXIES]

    def remount() -> None:
        twillfs("unmount", mountpoint)
        twillfs("mount", *source, mountpoint)

    mountpoint.mkdir(exist_ok=True)
    twillfs("create", *source)
    twillfs("mount", *source, mountpoint)
    try:
        yield mountpoint, remount
    finally:
        twillfs("unmount", mountpoint)
        twillfs("destroy", "--yes", *source)


def peak_mebibytes(mountpoint: Path) -> float:
    pid = json.loads(twillfs("status", "--json", mountpoint))["pid"]
    return int(Path(f"/proc/{pid}/status").read_text().split("VmHWM:")[1].split()[0]) / 1024


def plain_requests(scratch: Path) -> Rates:
    """What a stream needs, four at a time to each server: puts to all three, and gets from two."""
    (scratch / "object").write_bytes(os.urandom(OBJECT_MIB << 20))
    curl = ["curl", "-sfZ", "--parallel-max", "4", "--parallel-immediate", "--noproxy", "*", "--no-progress-meter"]
    curl += ["-u", ":".join(KEYS.values()), "--aws-sigv4", "aws:amz:us-east-1:s3"]
    curl += ["-H", "x-amz-content-sha256: UNSIGNED-PAYLOAD"]

    def rate(ports: list[int], *flags: str | Path) -> float:
        def send(port: int) -> None:
            url = f"http://127.0.0.1:{port}/tank/plain/[1-{STREAM_MIB // 2 // OBJECT_MIB}]"
            run(*curl, *(str(it).format(port=port) for it in flags), url)

        # As before our own streams, so that the servers read their disks for both.
        drop_caches()
        with ThreadPoolExecutor() as pool:
            return STREAM_MIB * 1.048576 / seconds(lambda: list(pool.map(send, ports)))

    rates = {"write MB/s: plain": rate(PROXIES, "-T", scratch / "object")}
    rates["read MB/s: plain"] = rate(PROXIES[:2], "-o", "/dev/null")
    # A read of a file has to fill the page cache as well.
    with tempfile.TemporaryDirectory(dir="/dev/shm") as memory:
        rates["read MB/s: plain, kept in memory"] = rate(PROXIES[:2], "-o", memory + "/{port}-#1")
    rate(PROXIES, "-X", "DELETE")
    return rates


def append_and_sync(path: Path) -> None:
    with path.open("ab", buffering=0) as file:
        for _ in range(FSYNCS):
            file.write(os.urandom(4096))
            os.fsync(file.fileno())


def write_sync_and_close(folder: Path) -> None:
    for number in range(FSYNCS):
        with (folder / f"synced{number}").open("wb", buffering=0) as file:
            file.write(os.urandom(4096))
            os.fsync(file.fileno())


def small_files(name: str, mountpoint: Path, remount: Callable[[], None]) -> Rates:
    def create() -> None:
        create_tree(mountpoint / "tree", SMALL_FILES)

    rates = {f"files created a second: {name}": per_second(SMALL_FILES, create)}
    rates[f"durable files a second: {name}"] = per_second(FSYNCS, lambda: write_sync_and_close(mountpoint))
    remount()
    read = per_second(SMALL_FILES, lambda: read_tree(mountpoint / "tree", SMALL_FILES))
    return {**rates, f"files read a second: {name}": read}


def on_rclone(scratch: Path) -> Rates:
    """On one server, with no write cache, since with one nothing is on the server when fsync returns."""
    mountpoint = scratch / "mnt"
    remote = f":s3,provider=SeaweedFS,env_auth,endpoint='http://127.0.0.1:{PROXIES[0]}':tank/rclone"
    rclone = ["env", "-u", "AWS_CA_BUNDLE", "rclone", "--config", "/dev/null"]

    def mount() -> None:
        run("sh", "-c", '"$@" > /dev/null 2>&1', "-", *rclone, "mount", "--daemon", remote, mountpoint)

    def remount() -> None:
        run("umount", mountpoint)
        mount()

    mount()
    try:
        return small_files("rclone", mountpoint, remount)
    finally:
        run("umount", mountpoint)
        run(*rclone, "delete", remote)


def one_round(scratch: Path) -> Rates:
    rates = plain_requests(scratch)
    with volume(scratch) as (mountpoint, remount):
        rates["write MB/s: twillfs"] = sequential_write(mountpoint / "large", STREAM_MIB)
        remount()
        before = requests()
        rates["read MB/s: twillfs"] = sequential_read(mountpoint / "large", STREAM_MIB)
        rates["gets a GiB read"] = (requests() - before) * 1024 / STREAM_MIB
        before = requests()
        twillfs("scrub", mountpoint)
        rates["requests a GiB scrubbed"] = (requests() - before) * 1024 / STREAM_MIB
        rates["fsync ms"] = seconds(lambda: append_and_sync(mountpoint / "log")) * 1000 / FSYNCS
        rates |= small_files("twillfs", mountpoint, remount)
    return rates | on_rclone(scratch)


def speeds(scratch: Path, round_count: int) -> Rates:
    with servers(scratch):
        rounds = [one_round(scratch) for _ in range(round_count)]
    return {name: statistics.median(it[name] for it in rounds) for name in sorted(rounds[0])}


def costs(scratch: Path, _: int) -> Rates:
    with servers(scratch), volume(scratch) as (mountpoint, _remount):
        before = requests("PUT")
        sequential_write(mountpoint / "large", 10 << 10)
        figures = {"puts a GiB, of 10": (requests("PUT") - before) / 10, "peak MiB": peak_mebibytes(mountpoint)}
        time.sleep(20)
        before = requests()
        time.sleep(180)
        return {**figures, "idle requests a minute, each member": (requests() - before) / 3 / len(PROXIES)}


def many_files(scratch: Path, _: int) -> Rates:
    with servers(scratch), volume(scratch) as (mountpoint, remount):
        for folder in (mountpoint / str(number) for number in range(1000)):
            folder.mkdir()
            for number in range(1000):
                os.mknod(folder / str(number))
        fsync_path(mountpoint)
        figures = {"peak MiB while creating": peak_mebibytes(mountpoint), "unmount and mount, s": seconds(remount)}
        figures["cold find, s"] = seconds(lambda: run("find", mountpoint, "-size", "+1G"))
        before = requests()
        figures["warm find, s"] = seconds(lambda: run("find", mountpoint, "-size", "+1G"))
        return {**figures, "its requests": requests() - before, "peak MiB": peak_mebibytes(mountpoint)}


SUITES = {"buckets": speeds, "bucket-costs": costs, "bucket-files": many_files}
