"""Reading a text file in any of the encodings that common editors and spreadsheets write."""

import codecs
import logging
from pathlib import Path

from fastqn._errors import InputError
from fastqn._memory import require_memory

# The little-endian byte order mark of UTF-32 begins with that of UTF-16, so it is tested first.
_BYTE_ORDER_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
# Translates Latin-1 to Windows-1252. Each byte that Windows-1252 leaves undefined gets a letter of
# its own, so that different names stay different.
_LATIN_1_TO_WINDOWS = {
    byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte + 256) for byte in range(128, 160)
}
# Once parsed, a file takes about this many times its size in memory.
_MEMORY_PER_BYTE = 12
_GRAPH_FILES = ("graphml", "gml", "gexf")


def warn(message: str) -> None:
    """Tell the user of a doubt about a file, which is read all the same."""
    logging.getLogger("fastqn").warning("warning: %s", message)


def read_text(path: Path) -> str:
    """The file's text, with Unix line ends. The caller must add the file's name to any error."""
    try:
        require_memory(
            _MEMORY_PER_BYTE * path.stat().st_size, "reading it", "build the model in Python"
        )
        data = path.read_bytes()
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(f"cannot be read: {getattr(error, 'strerror', error)}") from None
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(
            "is a spreadsheet or an archive, not text; save the sheet as CSV (File, Save As), and "
            "name that file as the routing, schedule, samples or points of a model in TOML or JSON"
        )
    if (
        kind := "graphml" if b"<graphml" in data[:2000] else path.suffix.lower()[1:]
    ) in _GRAPH_FILES:
        raise InputError(
            f"is a graph file; in Python, give routing=networkx.read_{kind}(path), or else "
            "save its edges as a CSV file with the columns source,target,weight"
        )
    encoding = next(
        (name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), "utf-8-sig"
    )
    if encoding == "utf-8-sig" and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8-sig" or b"\0" in data:
            raise InputError(f"is not text, from byte {error.start:,}; save it as UTF-8") from None
        text = _from_code_page(data.removeprefix(codecs.BOM_UTF8), path)
    # Old editors end a file with Ctrl-Z.
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a\0")


def _from_code_page(data: bytes, path: Path) -> str:
    """Decode text that is not Unicode as Windows-1252, and warn if the guess could matter.

    Numbers and field names are ASCII, which is the same in every code page. Only names that the
    user chose can come out wrong.
    """
    if any(not line.partition(b"#")[0].isascii() for line in data.splitlines()):
        warn(
            f"{path} is not Unicode, so its names are read as Windows-1252; if they look wrong, "
            "save it as UTF-8"
        )
    return data.decode("latin-1").translate(_LATIN_1_TO_WINDOWS)
