"""What compression saves, beside btrfs and zstd, and what it does to the speed of text."""

import contextlib
import os
import random
import statistics
import tempfile
from collections.abc import Iterator
from pathlib import Path

from commands import run, twillfs
from mounts import COMPRESSED, ENCRYPTED, Site, mounted
from workloads import Rates, drop_caches, seconds, sequential_read, sequential_write

MIB = 1 << 20
TURNS, STREAM_TURNS = 3, 9
COMPRESSIONS = ["off", "lz4", "zstd", "zstd:3"]


@contextlib.contextmanager
def source_text(mebibytes: int) -> Iterator[Path]:
    """The headers, and the sources of the crates. They are repeated if need be, beyond zstd's window."""
    folders = [Path("/usr/include"), Path(os.environ.get("CARGO_HOME", Path.home() / ".cargo")) / "registry/src"]
    once = 'find "$@" -type f "(" -name "*.[ch]" -o -name "*.rs" ")" -print0 | sort -z | xargs -0 cat'
    with tempfile.NamedTemporaryFile(dir="/dev/shm") as text:
        script = f'while {once}; do :; done 2> /dev/null | head -c {mebibytes}M > "$0"'
        run("sh", "-c", script, text.name, *folders)
        yield Path(text.name)


@contextlib.contextmanager
def log_text(mebibytes: int) -> Iterator[Path]:
    """A made-up access log, which has no long repeats within zstd's window."""
    rng, part = random.Random(1), bytearray()
    pages = [f"/{rng.choice(['news', 'shop', 'img'])}/{rng.getrandbits(32):x}.html" for _ in range(2000)]
    while len(part) < 32 * MIB:
        page, host = pages[int(2000 * rng.random() ** 3)], rng.randrange(256)
        part += f'192.0.2.{host} [{1700000000 + len(part) // 999}] "GET {page} HTTP/1.1" 200 {rng.randrange(9999)}\n'.encode()
    with tempfile.NamedTemporaryFile(dir="/dev/shm") as text:
        text.writelines([part[: 32 * MIB]] * (mebibytes // 32))
        text.flush()
        yield Path(text.name)


def shard_bytes(site: Site) -> int:
    files = (file for member in site.members for file in (member / "shards").rglob("*"))
    return sum(file.stat().st_blocks * 512 for file in files)


def headers_beside_btrfs(scratch: Path) -> Rates:
    """On all six disks, with parity and metadata. What an empty volume takes is given apart."""
    with mounted(COMPRESSED, scratch) as site:
        site.remount()
        empty = site.backing_bytes()
        run("cp", "-a", "/usr/include", site.mountpoint)
        site.remount()
        figures = {"twillfs MiB": (site.backing_bytes() - empty) / MIB, "twillfs empty MiB": empty / MIB}
    with mounted("btrfs with zstd", scratch) as site:

        def used() -> int:
            os.sync()
            lines = run("btrfs", "filesystem", "df", "--raw", site.mountpoint).splitlines()
            sizes = {line.split(",")[0]: int(line.split("used=")[1]) for line in lines}
            return sizes["Data"] * 3 // 2 + sizes["Metadata"] * 3

        empty = used()
        run("cp", "-a", "/usr/include", site.mountpoint)
        return {**figures, "btrfs MiB": (used() - empty) / MIB}


def text_beside_zstd(scratch: Path) -> Rates:
    """The shards without their parity."""
    figures = {}
    for name, make in (("source", source_text), ("log", log_text)):
        with make(1024) as text:
            for level in (1, 3, 9):
                with mounted("twillfs", scratch) as site:
                    twillfs("set", site.mountpoint, f"compression=zstd:{level}")
                    run("cp", text, site.mountpoint)
                    site.remount()
                    figures[f"{name}, level {level}: twillfs MiB"] = shard_bytes(site) / 1.5 / MIB
                piped = run("sh", "-c", f'zstd -{level} -c "$0" | wc -c', text)
                figures[f"{name}, level {level}: zstd MiB"] = int(piped) / MIB
    return figures


def sizes(site: Site) -> Rates:
    scratch = site.mountpoint.parent
    return {**headers_beside_btrfs(scratch), **text_beside_zstd(scratch)}


def text_speeds(site: Site) -> Rates:
    rates: dict[str, list[float]] = {}
    file, mebibytes = site.mountpoint / "text", 1024

    def note(name: str, *dd: str) -> None:
        drop_caches()
        rates.setdefault(name, []).append(mebibytes * MIB / 1e6 / seconds(lambda: run("dd", "bs=1M", *dd)))

    with source_text(mebibytes) as text:
        for compression in COMPRESSIONS * TURNS:
            twillfs("set", site.mountpoint, f"compression={compression}")
            note(f"{compression}: write MB/s", f"if={text}", f"of={file}", "conv=fsync")
            note(f"{compression}: read MB/s", f"if={file}", "of=/dev/null")
            file.unlink()
            twillfs("compact", site.mountpoint)
    return {**{name: statistics.median(it) for name, it in rates.items()}, "daemon peak MiB": site.peak_mebibytes()}


def streams(site: Site) -> Rates:
    """Of noise. The volumes take many short turns, since the differences are smaller than the machine's own."""
    rates: dict[str, list[float]] = {}
    names = ["twillfs", COMPRESSED, ENCRYPTED]
    for turn in range(STREAM_TURNS):
        # A new volume each time, in a changing order, since the place on the disk matters too.
        for name in names[turn % 3 :] + names[: turn % 3]:
            with mounted(name, site.mountpoint.parent) as it:
                rates.setdefault(f"{name}: write MB/s", []).append(sequential_write(it.mountpoint / "noise"))
                rates.setdefault(f"{name}: read MB/s", []).append(sequential_read(it.mountpoint / "noise"))
    return {name: statistics.median(it) for name, it in rates.items()}


SUITES = {"compressed-sizes": sizes, "feature-streams": streams}
HARD_DISK_SUITES = {"compressed-text": text_speeds}
