"""Many readers, fragments, lost members and jobs, on modelled hard disks."""

import threading
import time

from commands import twillfs
from disks import STREAMING_BYTES_PER_SECOND
from mounts import Site
from workloads import (
    drop_caches,
    fio,
    scattered_write,
    seconds,
    sequential_read,
    sequential_write,
)

Figures = dict[str, float]
JOB_MEBIBYTES = 6144
READ_MEBIBYTES = 1024
DATA_SHARDS = 4
# The worker has looked at new segments by then.
SETTLING_SECONDS = 7


def readers(site: Site) -> Figures:
    figures = {}
    for count in (1, 32):
        folder = site.mountpoint / str(count)
        folder.mkdir()
        for index in range(count):
            sequential_write(folder / f"job.{index}.0", READ_MEBIBYTES // count)
        rate = fio(folder, "--rw=read", "--bs=1M", mebibytes=READ_MEBIBYTES, jobs=count)
        figures[f"{count} readers MB/s"] = rate / 1e6
    figures["32 readers, % of one"] = 100 * figures["32 readers MB/s"] / figures["1 readers MB/s"]
    return {**figures, "daemon peak MiB": site.peak_mebibytes()}


def fragments(site: Site) -> Figures:
    plain, torrent, image = (site.mountpoint / name for name in ("plain", "torrent", "image"))
    mebibytes = READ_MEBIBYTES // 2
    sequential_write(plain, mebibytes)
    sequential_write(image, mebibytes)
    scattered_write(torrent, mebibytes)
    tenth = [f"--io_size={mebibytes // 10}M", "--end_fsync=1"]
    fio(image, "--rw=randwrite", "--bs=4k", *tenth, mebibytes=mebibytes)
    figures = {}
    for moment in ("as written", "after compact"):
        # Read-only, so that the worker leaves them as they are.
        site.unmount()
        twillfs("mount", "-o", "ro", *site.members, site.mountpoint)
        for file in (plain, torrent, image):
            figures[f"{file.name} {moment} MB/s"] = sequential_read(file, mebibytes)
        site.remount()
        twillfs("compact", site.mountpoint)
    return figures


def jobs(site: Site) -> Figures:
    def share_of_streaming(*command: str) -> float:
        drop_caches()
        taken = seconds(lambda: twillfs(command[0], site.mountpoint, *command[1:]))
        return 100 * (JOB_MEBIBYTES << 20) / DATA_SHARDS / taken / STREAMING_BYTES_PER_SECOND

    big = site.mountpoint / "big"
    sequential_write(big, JOB_MEBIBYTES)
    time.sleep(SETTLING_SECONDS)
    alone = sequential_read(big, READ_MEBIBYTES)
    figures = {"read MB/s": alone, "scrub, % of streaming": share_of_streaming("scrub")}
    scrub = threading.Thread(target=twillfs, args=("scrub", site.mountpoint))
    scrub.start()
    time.sleep(1)
    figures["read during a scrub, % of alone"] = 100 * sequential_read(big, READ_MEBIBYTES) / alone
    scrub.join()
    for lost in (1, 2):
        site.unmount()
        twillfs("mount", "-o", "ro", *site.members[lost:], site.mountpoint)
        figures[f"read with {lost} lost, % of healthy"] = 100 * sequential_read(big, READ_MEBIBYTES) / alone
    site.remount()
    site.members[0].rename(site.members[0].with_name("lost"))
    figures["replace, % of streaming"] = share_of_streaming("replace", str(site.members[0]))
    return figures


SUITES = {"readers": readers, "fragments": fragments, "jobs": jobs}
