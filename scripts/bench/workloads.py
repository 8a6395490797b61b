"""The workloads. Every write includes making it durable, and every read starts with cold caches."""

import json
import os
import random
import time
from collections.abc import Callable
from pathlib import Path

from mounts import run

SMALL_FILE_COUNT = 10_000


def drop_caches() -> None:
    os.sync()
    Path("/proc/sys/vm/drop_caches").write_text("3")


def fsync_path(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    os.fsync(descriptor)
    os.close(descriptor)


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def fio(path: Path, *options: str, mebibytes: int = 1024) -> float:
    """Bytes a second, the last fsync included."""
    drop_caches()
    common = ["--ioengine=psync", "--fallocate=none", "--output-format=json"]
    report = run("fio", "--name=job", f"--filename={path}", f"--size={mebibytes}M", *common, *options)
    job = json.loads(report)["jobs"][0]
    return float((job["read"]["io_bytes"] + job["write"]["io_bytes"]) / job["job_runtime"] * 1000)


def sequential_write(path: Path, mebibytes: int = 1024) -> float:
    options = ["--rw=write", "--bs=1M", "--end_fsync=1", "--refill_buffers"]
    return fio(path, *options, mebibytes=mebibytes) / 1e6


def sequential_read(path: Path, mebibytes: int = 1024) -> float:
    return fio(path, "--rw=read", "--bs=1M", mebibytes=mebibytes) / 1e6


def random_read(path: Path, mebibytes: int = 1024) -> float:
    return fio(path, "--rw=randread", "--bs=4k", "--runtime=3", mebibytes=mebibytes) / 4096


def random_write(path: Path, mebibytes: int = 1024) -> float:
    options = ["--rw=randwrite", "--bs=4k", "--io_size=40M", "--runtime=5", "--end_fsync=1"]
    return fio(path, *options, mebibytes=mebibytes) / 4096


def create_tree(root: Path) -> None:
    """Files of 100 B to 32 KiB, 100 to a directory, like a source tree."""
    rng = random.Random(1)
    pool = rng.randbytes(1 << 20)
    for index in range(SMALL_FILE_COUNT):
        folder = root / f"dir{index // 100}"
        if index % 100 == 0:
            folder.mkdir(parents=True)
        start = rng.randrange(1 << 19)
        (folder / f"file{index}").write_bytes(pool[start : start + int(100 * 328 ** rng.random())])
    fsync_path(root)
    os.sync()


def read_tree(root: Path) -> None:
    count = 0
    for folder, _, names in os.walk(root):
        for name in names:
            Path(folder, name).read_bytes()
            count += 1
    if count != SMALL_FILE_COUNT:
        raise RuntimeError(f"{root} lists {count} files")


def files_per_second(step: Callable[[Path], None], root: Path) -> float:
    drop_caches()
    return SMALL_FILE_COUNT / seconds(lambda: step(root))


def run_all(mountpoint: Path, small_files: bool) -> dict[str, float]:
    big, tree = mountpoint / "big", mountpoint / "tree"
    rates = {
        "write MB/s": sequential_write(big),
        "read MB/s": sequential_read(big),
        "4 KiB reads/s": random_read(big),
        "4 KiB writes/s": random_write(big),
    }
    big.unlink()
    rates["fsyncs/s"] = fio(big, "--rw=write", "--bs=4k", "--fsync=1", "--runtime=3") / 4096
    big.unlink()
    if small_files:
        rates["files created/s"] = files_per_second(create_tree, tree)
        rates["files read/s"] = files_per_second(read_tree, tree)
    return rates
