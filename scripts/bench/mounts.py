"""Mounts twillfs and its rivals, each over six directories or images in one folder."""

import contextlib
import os
import shutil
import subprocess
import time
from collections.abc import Callable, Iterator
from pathlib import Path

MEMBER_COUNT = 6


def run(*command: str | Path) -> str:
    """Returns standard output. Standard error is shown only on failure."""
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode != 0:
        raise RuntimeError(f"{command} exited {done.returncode}: {done.stderr}")
    return done.stdout


def twillfs(*arguments: str | Path) -> str:
    return run(os.environ["TWILLFS"], *arguments)


class Site:
    """A scratch folder with a mountpoint and the members."""

    def __init__(self, folder: Path) -> None:
        self.mountpoint = folder / "mnt"
        self.members = [folder / f"d{index}" for index in range(MEMBER_COUNT)]

    def mount(self) -> None:
        twillfs("mount", *self.members, self.mountpoint)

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


def mount_twillfs(site: Site, _: contextlib.ExitStack) -> None:
    twillfs("create", "-k", "4", "-m", "2", *site.members)
    site.mount()


def mount_mergerfs(site: Site, _: contextlib.ExitStack) -> None:
    branches = ":".join(map(str, site.members))
    run("mergerfs", "-o", "cache.files=partial,category.create=mfs", branches, site.mountpoint)


def mount_btrfs(site: Site, cleanup: contextlib.ExitStack) -> None:
    loops = []
    for member in site.members:
        run("truncate", "-s", "4G", member / "image")
        loops.append(run("losetup", "-f", "--show", "--direct-io=on", member / "image").strip())
        cleanup.callback(run, "losetup", "-d", loops[-1])
    run("mkfs.btrfs", "-q", "-K", "-d", "raid6", "-m", "raid1c3", *loops)
    options = ",".join(["nodiscard", *(f"device={loop}" for loop in loops)])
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
    "twillfs": mount_twillfs,
    "btrfs": mount_btrfs,
    "gluster": mount_gluster,
    "mergerfs": mount_mergerfs,
}


@contextlib.contextmanager
def mounted(name: str, scratch: Path) -> Iterator[Site]:
    folder = scratch / name
    site = Site(folder)
    folder.mkdir()
    with contextlib.ExitStack() as cleanup:
        cleanup.callback(os.sync)
        cleanup.callback(shutil.rmtree, folder)
        for directory in [site.mountpoint, *site.members]:
            directory.mkdir()
        FILESYSTEMS[name](site, cleanup)
        if name == "twillfs":
            cleanup.callback(site.unmount)
        else:
            cleanup.callback(run, "umount", site.mountpoint)
        yield site
