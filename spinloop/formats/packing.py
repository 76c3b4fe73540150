"""gzip files of one member, packed by several threads. Some readers stop at the end of the first member."""

import struct
import zlib
from typing import BinaryIO

from spinloop.parallel import thread_map

_HEADER = b"\x1f\x8b\x08" + bytes(6) + b"\xff"  # Deflate, with no name and no time (RFC 1952).


def _deflated(part: bytes, ending: int = zlib.Z_SYNC_FLUSH) -> bytes:
    packer = zlib.compressobj(1, wbits=-zlib.MAX_WBITS)
    return packer.compress(part) + packer.flush(ending)


class Packer:
    """Writes to `file`. Parts that are each flushed to a whole byte join into one deflate stream."""

    def __init__(self, file: BinaryIO) -> None:
        self._file, self._checksum, self._size = file, 0, 0
        file.write(_HEADER)

    def writelines(self, parts: list[bytes]) -> None:
        self._file.writelines(thread_map(_deflated, parts))
        for part in parts:
            self._checksum, self._size = zlib.crc32(part, self._checksum), self._size + len(part)

    def finish(self) -> None:
        self._file.write(_deflated(b"", zlib.Z_FINISH) + struct.pack("<II", self._checksum, self._size % 2**32))
