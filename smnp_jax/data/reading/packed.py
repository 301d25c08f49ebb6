"""Compressed files, unpacked no further than the limit."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
from typing import IO, Any

from smnp_jax.errors import InputError
from smnp_jax.files import expansion_limit, require_expansion

_STREAMS: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_MOST_LAYERS = 3  # a gzipped table in a zip is two
_PIECE = 2**22  # bytes
_TOO_LARGE = (
    "It unpacks to",
    "If it really is that large, unpack it first, or save it as plain CSV.",
)


def _bounded(stream: IO[bytes], packed: int) -> bytes:
    content, limit = io.BytesIO(), expansion_limit(packed)
    while content.tell() <= limit and content.write(stream.read(_PIECE)):
        pass
    require_expansion(content.tell(), packed, *_TOO_LARGE)
    return content.getvalue()


def unpacked(raw: bytes, name: str) -> tuple[bytes, str]:
    """Return a file's innermost content and its name. A workbook is checked, and left as it is."""
    packed = len(raw)
    for _ in range(_MOST_LAYERS + 1):
        if opener := next((x for magic, x in _STREAMS.items() if re.match(magic, raw)), None):
            raw, name = _bounded(opener(io.BytesIO(raw)), packed), name.rpartition(".")[0]
        elif raw.startswith(b"PK\x03\x04"):
            archive = zipfile.ZipFile(io.BytesIO(raw))
            require_expansion(sum(x.file_size for x in archive.infolist()), packed, *_TOO_LARGE)
            members = [x for x in archive.namelist() if not x.endswith("/") and "__MACOSX" not in x]
            if len(members) != 1:
                return raw, name
            raw, name = _bounded(archive.open(members[0]), packed), members[0]
        else:
            return raw, name
    raise InputError(
        f"It is packed more than {_MOST_LAYERS} times over, the limit. Unpack it first."
    )
