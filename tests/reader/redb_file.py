"""Lists a table of a redb file, as "The table" in docs/format.md describes it."""

import struct
from collections.abc import Callable, Iterator

PAGE = 4096
LEAF, BRANCH = 1, 2


def read_table(read_page: Callable[[int], bytes], name: bytes) -> dict[bytes, bytes]:
    """Returns all of the table `name`. `read_page` gives a page of the file by its position."""
    header = read_page(0)
    if not header.startswith(b"redb\x1a\x0a\xa9\x0d\x0a"):
        raise ValueError("the metadata is not a redb file")
    region_header, region_data = struct.unpack_from("<II", header, 16)

    def entries(address: int) -> Iterator[tuple[bytes, bytes]]:
        size = 1 << (address >> 59)
        region, index = (address >> 20) % 2**20, address % (2**20 // size)
        first = 1 + region * (region_header + region_data) + region_header + index * size
        node = b"".join(read_page(first + page) for page in range(size))
        kind, count = struct.unpack_from("<BxH", node)
        if kind == BRANCH:
            for child in struct.unpack_from(f"<{count + 1}Q", node, 8 + 16 * (count + 1)):
                yield from entries(child)
        elif kind == LEAF:
            ends = struct.unpack_from(f"<{2 * count}I", node, 4)
            items = [node[start:end] for start, end in zip((4 + 8 * count, *ends), ends)]
            yield from zip(items[:count], items[count:])
        else:
            raise ValueError(f"page {first} of the redb file is neither a branch nor a leaf")

    commit = 192 if header[9] & 1 else 64
    definition = dict(entries(struct.unpack_from("<Q", header, commit + 8)[0]))[name]
    has_root, root = struct.unpack_from("<?Q", definition, 9)
    return dict(entries(root)) if has_root else {}
