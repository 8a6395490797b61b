"""The workloads. Every write includes making it durable, and every read starts with cold caches."""

import json
import os
import random
import shutil
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from commands import run

Rates = dict[str, float]


class Scale(NamedTuple):
    mebibytes: int
    file_count: int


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


def fio(path: Path, *options: str, mebibytes: int = 1024, jobs: int = 1) -> float:
    """Bytes a second, the last fsync included. In a directory, the jobs have a file each."""
    drop_caches()
    place = f"--directory={path}" if path.is_dir() else f"--filename={path}"
    common = ["--ioengine=psync", "--fallocate=none", "--output-format=json"]
    report = run("fio", "--name=job", place, f"--size={mebibytes // jobs}M", f"--numjobs={jobs}", *common, *options)
    done = json.loads(report)["jobs"]
    moved = sum(job["read"]["io_bytes"] + job["write"]["io_bytes"] for job in done)
    return float(moved / max(job["job_runtime"] for job in done) * 1000)


def sequential_write(path: Path, mebibytes: int = 1024) -> float:
    options = ["--rw=write", "--bs=1M", "--end_fsync=1", "--refill_buffers"]
    return fio(path, *options, mebibytes=mebibytes) / 1e6


def sequential_read(path: Path, mebibytes: int = 1024) -> float:
    return fio(path, "--rw=read", "--bs=1M", mebibytes=mebibytes) / 1e6


def scattered_write(path: Path, mebibytes: int) -> float:
    options = ["--rw=randwrite", "--bs=16k", "--end_fsync=1", "--refill_buffers"]
    return fio(path, *options, mebibytes=mebibytes) / 1e6


def random_read(path: Path, mebibytes: int = 1024) -> float:
    return fio(path, "--rw=randread", "--bs=4k", "--runtime=3", mebibytes=mebibytes) / 4096


def random_write(path: Path, mebibytes: int = 1024) -> float:
    options = ["--rw=randwrite", "--bs=4k", "--io_size=40M", "--runtime=5", "--end_fsync=1"]
    return fio(path, *options, mebibytes=mebibytes) / 4096


def create_tree(root: Path, file_count: int) -> None:
    """Files of 100 B to 32 KiB, 100 to a directory, like a source tree."""
    rng = random.Random(1)
    pool = rng.randbytes(1 << 20)
    for index in range(file_count):
        folder = root / f"dir{index // 100}"
        if index % 100 == 0:
            folder.mkdir(parents=True)
        start = rng.randrange(1 << 19)
        (folder / f"file{index}").write_bytes(pool[start : start + int(100 * 328 ** rng.random())])
    fsync_path(root)
    os.sync()


def read_tree(root: Path, file_count: int) -> None:
    count = 0
    for folder, _, names in os.walk(root):
        for name in names:
            Path(folder, name).read_bytes()
            count += 1
    if count != file_count:
        raise RuntimeError(f"{root} lists {count} files")


def per_second(count: int, work: Callable[[], object]) -> float:
    drop_caches()
    return count / seconds(work)


def one_large_file(mountpoint: Path, scale: Scale) -> Rates:
    big = mountpoint / "big"
    rates = {
        "seq_write": sequential_write(big, scale.mebibytes),
        "seq_read": sequential_read(big, scale.mebibytes),
        "rand_read_4k": random_read(big, scale.mebibytes),
        "rand_write_4k": random_write(big, scale.mebibytes),
    }
    big.unlink()
    rates["fsync_4k"] = fio(big, "--rw=write", "--bs=4k", "--fsync=1", "--runtime=3", mebibytes=scale.mebibytes) / 4096
    big.unlink()
    return rates


def small_files(mountpoint: Path, scale: Scale) -> Rates:
    tree, count = mountpoint / "tree", scale.file_count

    def delete() -> None:
        shutil.rmtree(tree)
        fsync_path(mountpoint)

    return {
        "small_create": per_second(count, lambda: create_tree(tree, count)),
        "small_read": per_second(count, lambda: read_tree(tree, count)),
        "small_delete": per_second(count, delete),
    }


def eight_at_once(mountpoint: Path, scale: Scale) -> Rates:
    def rate(*options: str) -> float:
        return fio(folder, *options, mebibytes=scale.mebibytes, jobs=8)

    folder = mountpoint / "eight"
    folder.mkdir()
    rates = {
        "write_8": rate("--rw=write", "--bs=1M", "--end_fsync=1", "--refill_buffers") / 1e6,
        "read_8": rate("--rw=read", "--bs=1M", "--runtime=8") / 1e6,
        "rand_read_8": rate("--rw=randread", "--bs=4k", "--runtime=3") / 4096,
    }
    shutil.rmtree(folder)
    return rates


def scattered_file(mountpoint: Path, scale: Scale) -> Rates:
    big = mountpoint / "big"
    rates = {
        "scattered_write": scattered_write(big, scale.mebibytes),
        "scattered_read": fio(big, "--rw=read", "--bs=1M", "--runtime=8", mebibytes=scale.mebibytes) / 1e6,
    }
    big.unlink()
    return rates


def system_headers(mountpoint: Path, _: Scale) -> Rates:
    def rate(script: str) -> float:
        return per_second(count, lambda: run("sh", "-c", f'cd "$0" && {script}', mountpoint))

    with tempfile.NamedTemporaryFile(dir="/dev/shm") as archive:
        count = len(run("tar", "-cvf", archive.name, "-C", "/usr", "include").splitlines())
        return {
            "untar": rate(f"tar -xf {archive.name} && sync . && sync"),
            "tar": rate("tar -cf - include | wc -c"),
            "rm": rate("rm -r include && sync ."),
        }


GROUPS: dict[str, Callable[[Path, Scale], Rates]] = {
    "large": one_large_file,
    "small": small_files,
    "eight": eight_at_once,
    "scattered": scattered_file,
    "headers": system_headers,
}
