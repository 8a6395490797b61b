#!/usr/bin/env python3
"""Usage: read_file.py KEY_FILE PATH MEMBER_DIR...

Writes one file of an encrypted volume to standard output. It follows docs/format.md and shares nothing with
twillfs, so it shows that the page is enough. It needs every member, uses no parity, and does not expand lz4.
"""

import stat
import struct
import sys
import unicodedata
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, lru_cache
from pathlib import Path
from typing import TypeVar

import zstandard
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM, ChaCha20Poly1305
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.argon2 import Argon2id
from cryptography.hazmat.primitives.kdf.hkdf import HKDFExpand
from redb_file import PAGE, read_table

T = TypeVar("T")
SEAL, POINTER, FANOUT, RECORD = 32, 36, 113, 131072
FOR_BLOCK, FOR_PAGE, FOR_ROOT, FOR_JOURNAL, FOR_KEY_SLOT = range(5)
RECOVERY_SLOT, ZSTD = 2, 2


class Fields:
    """Takes the fields of a record in order. Those after its end are zero."""

    def __init__(self, data: bytes) -> None:
        self.data, self.at = data, 0

    def raw(self, length: int) -> bytes:
        self.at += length
        return self.data[self.at - length : self.at].ljust(length, b"\0")

    def u8(self) -> int:
        return self.raw(1)[0]

    def n(self) -> int:
        first = self.u8()
        return first if first <= 250 else int.from_bytes(self.raw(1 << (first - 250)), "little")

    def numbers(self, count: int) -> list[int]:
        return [self.n() for _ in range(count)]

    def blob(self) -> bytes:
        return self.raw(self.n())

    def many(self, item: Callable[[], T]) -> list[T]:
        return [item() for _ in range(self.n())]

    def maybe(self, item: Callable[[], T]) -> T | None:
        return item() if self.u8() else None


def crc64(data: bytes) -> int:
    crc = 2**64 - 1
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = (crc >> 1) ^ (0x9A6C9329AC4BC9B5 if crc & 1 else 0)
    return crc ^ (2**64 - 1)


def read_at(path: Path, offset: int, length: int) -> bytes:
    with path.open("rb") as file:
        file.seek(offset)
        return file.read(length)


def unwrap(data: bytes, magic: bytes) -> Iterator[Fields]:
    """Yields each intact wrapped record that starts on a page of `data`."""
    for at in range(0, len(data), PAGE):
        found, checksum, length = struct.unpack_from("<8sQI", data, at)
        if found == magic and crc64(data[at + 16 : at + 20 + length]) == checksum:
            yield Fields(data[at + 20 : at + 20 + length])


def key_number(value: int) -> bytes:
    length = (value.bit_length() + 7) // 8
    return bytes([length]) + value.to_bytes(length, "big")


def normalise(secret: bytes, kind: int) -> bytes:
    try:
        text = unicodedata.normalize("NFKC", secret.decode().rstrip("\r\n"))
    except UnicodeDecodeError:
        return secret
    if kind == RECOVERY_SLOT:
        text = "".join(text.upper().split()).translate(str.maketrans("OIL", "011", "-"))
    return text.encode()


class Label:
    def __init__(self, f: Fields) -> None:
        version, incompatible, _, _, _, self.member, _, self.epoch = f.numbers(8)
        if version != 2 or incompatible >> 2 != 1:
            raise ValueError("this is not an encrypted volume of version 2 with known features")
        self.claim = f.maybe(lambda: f.numbers(2)) or []


class Root:
    def __init__(self, f: Fields, meta: Path) -> None:
        self.meta, self.wrapped = meta, f.data
        self.volume, self.id, _, self.mark = f.numbers(2), f.numbers(3), f.numbers(3), f.n()
        _, _, slot, _ = f.many(f.n), f.n(), f.n(), f.n()  # holders, length, table
        f.many(lambda: f.numbers(3)), f.u8(), f.many(lambda: f.numbers(2))  # history, not forced, held
        f.many(lambda: (f.numbers(5), f.u8(), f.many(f.n))), f.many(f.n)  # endings, absentees
        f.raw(2), f.u8()  # shape, and that there is a seal
        self.table = struct.pack("<I", slot) + f.raw(SEAL)
        _, self.cipher = f.u8(), f.n()  # that there is a key table
        slots = [f.maybe(lambda: (f.numbers(5), f.raw(16), f.raw(32), f.raw(SEAL))) for _ in range(8)]
        self.slots = [slot for slot in slots if slot]

    def decrypt(self, key: bytes, purpose: int, seal: bytes, text: bytes = b"", associated: bytes = b"") -> bytes:
        salt, nonce, tag = struct.unpack("4s12s16s", seal)
        derived = HKDFExpand(SHA256(), 32, b"twillfs" + struct.pack("<BQQ", purpose, *self.volume) + salt).derive(key)
        cipher = ChaCha20Poly1305(derived) if self.cipher else AESGCM(derived)
        return cipher.decrypt(nonce, text + tag, associated)

    def unlock(self, secret: bytes) -> bytes:
        for (kind, _, memory, passes, lanes), salt, encrypted, seal in self.slots:
            if memory > 2**20 or lanes > 16 or memory * passes > 2**22:
                raise ValueError("a key slot asks for too much work")
            argon2 = Argon2id(salt=salt, length=32, iterations=passes, lanes=lanes, memory_cost=memory)
            with suppress(InvalidTag):
                master = self.decrypt(argon2.derive(normalise(secret, kind)), FOR_KEY_SLOT, seal, encrypted)
                self.decrypt(master, FOR_ROOT, self.wrapped[-SEAL:], associated=self.wrapped[:-SEAL])
                return master
        raise ValueError("the key opens no slot")


class Segment:
    def __init__(self, f: Fields) -> None:
        self.id = f.n()
        _, self.k, _, w = f.raw(4)
        self.cell = 64 * w
        self.block = PAGE // self.cell * self.cell
        self.strip = f.n() * self.block
        f.blob()  # coefficients
        self.members = f.many(f.n)
        f.numbers(4), f.u8()  # owed shards, pages in use, end page, dead bytes, nothing past the end
        self.salt = f.n()
        f.many(lambda: (f.u8(), f.n())), f.u8()  # donors, encrypted
        self.compression = f.n()
        if self.compression == ZSTD:
            f.u8()  # level
        f.n()  # saved bytes
        self.packed = dict(f.many(lambda: (f.n(), (f.n(), f.many(f.n)))))


class Volume:
    def __init__(self, secret: bytes, directories: list[Path]) -> None:
        labels = []
        for directory in directories:
            copies = [Label(f) for i in (0, 1) for f in unwrap((directory / f"label.{i}").read_bytes(), b"twillLBL")]
            labels.append(max(copies, key=lambda label: (label.epoch, label.claim)))
        self.members = {label.member: directory for label, directory in zip(labels, directories)}
        self.root = max(self.roots(), key=lambda root: root.id)
        self.master = self.root.unlock(secret)
        self.slot, self.run = cache(self.read_slot), lru_cache(4)(self.read_run)
        self.table = read_table(self.read_page, b"twillfs")
        self.replay()
        if b"\x11" in self.table:
            raise ValueError("a volume with a detour is not supported")

    def roots(self) -> Iterator[Root]:
        for directory in self.members.values():
            for f in unwrap(read_at(directory / "meta", 0, 2 * PAGE), b"twillROT"):
                yield Root(f, directory / "meta")

    def read_slot(self, pointer: bytes) -> bytes:
        slot = int.from_bytes(pointer[:4], "little")
        if slot == 0:
            return bytes(PAGE)
        return self.root.decrypt(self.master, FOR_PAGE, pointer[4:], read_at(self.root.meta, slot * PAGE, PAGE))

    def read_page(self, page: int) -> bytes:
        pointer = self.root.table
        for level in (3, 2, 1, 0):
            at = page // FANOUT**level % FANOUT * POINTER
            pointer = self.slot(pointer)[at : at + POINTER]
        return self.read_slot(pointer)

    def replay(self) -> None:
        records = {}
        for directory in self.members.values():
            for f in unwrap((directory / "journal").read_bytes(), b"twillJNL"):
                mark, sequence = f.numbers(2)
                head, text, seal = f.data[: f.at], f.data[f.at : -SEAL], f.data[-SEAL:]
                if mark == self.root.mark:
                    with suppress(InvalidTag):
                        records[sequence] = Fields(self.root.decrypt(self.master, FOR_JOURNAL, seal, text, head))
        sequence = 0
        while changes := records.get(sequence):
            for _ in range(changes.n()):
                key, value = changes.blob(), changes.maybe(changes.blob)
                if value is None:
                    self.table.pop(key, None)
                else:
                    self.table[key] = value
            sequence += 1

    def record(self, key: bytes) -> Fields:
        return Fields(self.table[key][1:])

    def read_shard(self, segment: Segment, page: int, run_bytes: int, j: int) -> bytes:
        """Returns the plain bytes that shard `j` has of a run."""
        length = -(-run_bytes // (segment.k * segment.cell)) * segment.cell
        if segment.members[j] not in self.members:
            raise ValueError(f"member {segment.members[j]} was not named")
        folder = f"{segment.id >> 8 & 255:02x}" if segment.id & 2**31 else ""
        path = self.members[segment.members[j]] / "shards" / folder / f"{segment.id:016x}"
        blocks = []
        for r, start in enumerate(range(0, length, segment.block)):
            frame = read_at(path, page * PAGE + start + r * SEAL, min(segment.block, length - start) + SEAL)
            place = struct.pack("<5Q", segment.id, segment.salt, page, run_bytes, (j << 32) + r)
            blocks.append(self.root.decrypt(self.master, FOR_BLOCK, frame[-SEAL:], frame[:-SEAL], place))
        return b"".join(blocks)

    def read_run(self, segment_id: int, page: int, run_bytes: int) -> bytes:
        """Returns the content of a run."""
        segment = Segment(self.record(b"\x03" + key_number(segment_id)))
        shards = [self.read_shard(segment, page, run_bytes, j) for j in range(segment.k)]
        stripes = range(0, len(shards[0]), segment.strip)
        data = b"".join(shard[at : at + segment.strip] for at in stripes for shard in shards)
        if page not in segment.packed:
            return data
        content_bytes, lengths = segment.packed[page]
        stored, content = Fields(data), bytearray()
        for length in lengths:
            size = min(RECORD, content_bytes - len(content))
            if length in (0, size):
                content += stored.raw(length).ljust(size, b"\0")
            elif segment.compression == ZSTD:
                content += zstandard.decompress(stored.raw(length), size)
            else:
                raise ValueError("lz4 is not supported")
        return bytes(content)

    def read_file(self, path: bytes) -> bytes:
        inode = key_number(1)
        for name in filter(None, path.split(b"/")):
            if (entry := b"\x09" + inode + b"\x06" + name) not in self.table:
                raise ValueError("there is no such file")
            inode = key_number(self.record(entry).n())
        mode, *_, size = self.record(b"\x09" + inode + b"\x00").numbers(7)
        if not stat.S_ISREG(mode):
            raise ValueError("that is not a regular file")
        file, prefix = bytearray(size), b"\x09" + inode + b"\x04"
        for key in sorted(key for key in self.table if key.startswith(prefix)):
            f, end = self.record(key), int.from_bytes(key[len(prefix) + 1 :], "big")
            length, buffered = f.numbers(2)
            if buffered:
                data = self.table[b"\x07" + inode + key_number(end)]
            else:
                segment_id, page, run_bytes, offset = f.numbers(4)
                data = self.run(segment_id, page, run_bytes)[offset : offset + length]
            if len(data) != length:
                raise ValueError(f"the extent that ends at {end} has {len(data)} bytes for its length of {length}")
            file[end - length : end] = data
        return bytes(file[:size])


def main() -> None:
    if len(sys.argv) < 4:
        sys.exit(__doc__)
    key_file, path, *directories = map(Path, sys.argv[1:])
    try:
        sys.stdout.buffer.write(Volume(key_file.read_bytes(), directories).read_file(bytes(path)))
    except InvalidTag:
        sys.exit("read_file.py: a page or a block is not authentic")
    except (OSError, ValueError) as error:
        sys.exit(f"read_file.py: {error}")


if __name__ == "__main__":
    main()
