"""Block devices for a benchmark: images on the machine's disk, or modelled hard disks."""

import contextlib
from pathlib import Path

from commands import compiled, run

MODEL_GIBIBYTES = 8
STREAMING_BYTES_PER_SECOND = 200e6


def attach(file: Path, cleanup: contextlib.ExitStack) -> str:
    loop = run("losetup", "-f", "--show", "--direct-io=on", file).strip()
    cleanup.callback(run, "losetup", "-d", loop)
    return loop


def image(folder: Path, cleanup: contextlib.ExitStack) -> str:
    run("truncate", "-s", "4G", folder / "image")
    return attach(folder / "image", cleanup)


def hard_disk(folder: Path, cleanup: contextlib.ExitStack) -> str:
    """What is written to it stays in memory until the cleanup."""
    model = folder.with_suffix(".model")
    model.mkdir()
    run(compiled("hard-disk", folder.parent), model, str(MODEL_GIBIBYTES))
    cleanup.callback(run, "umount", "-l", model)
    loop = attach(model / "disk", cleanup)
    Path("/sys/block", Path(loop).name, "queue/rotational").write_text("1")
    return loop


def mount_hard_disk(folder: Path, cleanup: contextlib.ExitStack) -> None:
    loop = hard_disk(folder, cleanup)
    options = "nodiscard,lazy_itable_init=0,lazy_journal_init=0"
    run("mkfs.ext4", "-q", "-m", "0", "-N", "65536", "-E", options, loop)
    run("mount", loop, folder)
    cleanup.callback(run, "umount", folder)
