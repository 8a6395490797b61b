"""Mounts twillfs and its rivals, each over six directories or images in one folder."""

import contextlib
import functools
import os
import shutil
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from commands import compiled, run, twillfs
from disks import hard_disk, image, mount_hard_disk

MEMBER_COUNT = 6
COMPRESSED, ENCRYPTED, BOTH = "compressed", "encrypted", "both"
VARIANTS = ["twillfs", COMPRESSED, ENCRYPTED, BOTH]


class Site:
    """A scratch folder with a mountpoint and the members."""

    def __init__(self, folder: Path, on_hard_disks: bool) -> None:
        self.mountpoint = folder / "mnt"
        self.on_hard_disks = on_hard_disks
        self.disks = [folder / f"d{index}" for index in range(MEMBER_COUNT)]
        self.members = [disk / "member" for disk in self.disks] if on_hard_disks else self.disks
        self.key_flags: list[str | Path] = []

    def write_key(self) -> Path:
        key = self.mountpoint.with_name("key")
        key.touch(mode=0o600)
        key.write_text("secret")
        return key

    def mount(self) -> None:
        twillfs("mount", *self.key_flags, *self.members, self.mountpoint)

    def unmount(self) -> None:
        twillfs("unmount", self.mountpoint)

    def daemon(self) -> int:
        """The process that holds a member open."""
        for link in Path("/proc").glob("[0-9]*/fd/*"):
            with contextlib.suppress(OSError):
                if link.readlink() == self.members[-1]:
                    return int(link.parts[2])
        raise RuntimeError("the daemon is not running")

    def remount(self) -> None:
        self.unmount()
        self.mount()

    def peak_mebibytes(self) -> float:
        lines = Path(f"/proc/{self.daemon()}/status").read_text().splitlines()
        return next(int(line.split()[1]) for line in lines if line.startswith("VmHWM")) / 1024

    def backing_bytes(self) -> int:
        files = (file for member in self.members for file in member.rglob("*"))
        return sum(file.stat().st_blocks * 512 for file in files)


def mount_disks(site: Site, cleanup: contextlib.ExitStack) -> None:
    for disk in site.disks if site.on_hard_disks else []:
        mount_hard_disk(disk, cleanup)


def mount_twillfs(site: Site, cleanup: contextlib.ExitStack, variant: str = "twillfs") -> None:
    mount_disks(site, cleanup)
    flags = ["--compression", "zstd"] if variant in (COMPRESSED, BOTH) else []
    if variant in (ENCRYPTED, BOTH):
        site.key_flags = ["--key-file", site.write_key()]
        flags.append("--encrypt")
    twillfs("create", "-k", "4", "-m", "2", *flags, *site.key_flags, *site.members)
    site.mount()


def mount_gocryptfs(site: Site, cleanup: contextlib.ExitStack) -> None:
    """Over a plain volume."""
    below = Site(site.mountpoint.parent, site.on_hard_disks)
    below.mountpoint = site.mountpoint.with_name("below")
    below.mountpoint.mkdir()
    mount_twillfs(below, cleanup)
    cleanup.callback(run, "sh", "-c", 'until "$TWILLFS" unmount "$0"; do sleep 0.2; done', below.mountpoint)
    flags = ["-q", "-passfile", str(site.write_key())]
    run("gocryptfs", "-init", *flags, below.mountpoint)
    run("gocryptfs", *flags, below.mountpoint, site.mountpoint)


def mount_do_nothing(site: Site, _: contextlib.ExitStack) -> None:
    run(compiled("do-nothing", site.mountpoint.parent), site.mountpoint)
    device = site.mountpoint.stat().st_dev
    Path(f"/sys/class/bdi/{os.major(device)}:{os.minor(device)}/read_ahead_kb").write_text("4096")


def mount_mergerfs(site: Site, _: contextlib.ExitStack) -> None:
    branches = ":".join(map(str, site.members))
    run("mergerfs", "-o", "cache.files=partial,category.create=mfs", branches, site.mountpoint)


def mount_btrfs(site: Site, cleanup: contextlib.ExitStack, option: str = "defaults") -> None:
    loops = [(hard_disk if site.on_hard_disks else image)(disk, cleanup) for disk in site.disks]
    run("mkfs.btrfs", "-q", "-K", "-d", "raid6", "-m", "raid1c3", *loops)
    options = ",".join(["nodiscard", option, *(f"device={loop}" for loop in loops)])
    run("mount", "-o", options, loops[0], site.mountpoint)


def mount_gluster(site: Site, _: contextlib.ExitStack) -> None:
    """Disperse 4+2 in one process, so that no network is measured."""
    layers = []
    for index, member in enumerate(site.members):
        options = f"option directory {member}\noption health-check-interval 0"
        layers.append((f"posix{index}", "storage/posix", options))
        layers.append((f"brick{index}", "features/locks", f"subvolumes posix{index}"))
    bricks = " ".join(f"brick{index}" for index in range(MEMBER_COUNT))
    layers.append(("ec", "cluster/disperse", f"option redundancy 2\nsubvolumes {bricks}"))
    layers.append(("behind", "performance/write-behind", "subvolumes ec"))
    layers.append(("top", "performance/md-cache", "subvolumes behind"))
    volfile = site.mountpoint.with_name("gluster.vol")
    stanzas = (f"volume {name}\ntype {kind}\n{body}\nend-volume\n" for name, kind, body in layers)
    volfile.write_text("".join(stanzas))
    run("glusterfs", "-f", volfile, "-l", volfile.with_suffix(".log"), site.mountpoint)
    for _attempt in range(100):
        with contextlib.suppress(OSError):
            (site.mountpoint / "up").mkdir()
            return
        time.sleep(0.2)
    raise RuntimeError("GlusterFS did not come up")


FILESYSTEMS: dict[str, Callable[[Site, contextlib.ExitStack], None]] = {
    **{variant: functools.partial(mount_twillfs, variant=variant) for variant in VARIANTS},
    "gocryptfs": mount_gocryptfs,
    "btrfs": mount_btrfs,
    "btrfs with zstd": functools.partial(mount_btrfs, option="compress=zstd"),
    "gluster": mount_gluster,
    "mergerfs": mount_mergerfs,
    "do-nothing daemon": mount_do_nothing,
    "bare disks": mount_disks,
}


@contextlib.contextmanager
def mounted(name: str, scratch: Path, on_hard_disks: bool = False) -> Iterator[Site]:
    folder = scratch / name.replace(" ", "-")
    site = Site(folder, on_hard_disks)
    folder.mkdir()
    with contextlib.ExitStack() as cleanup:
        cleanup.callback(os.sync)
        cleanup.callback(shutil.rmtree, folder)
        for directory in [site.mountpoint, *site.disks]:
            directory.mkdir()
        FILESYSTEMS[name](site, cleanup)
        if name in VARIANTS:
            cleanup.callback(site.unmount)
        elif site.mountpoint.is_mount():
            cleanup.callback(run, "umount", site.mountpoint)
        yield site
