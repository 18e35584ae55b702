"""Finds, unpacks and decodes the files that a user names."""

import bz2
import codecs
import gzip
import lzma
import unicodedata
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.parsing.limits import MAX_FILE_BYTES

_COMPRESSED: dict[str, Callable[..., Any]] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# What word processors and web pages put in place of plain characters, and marks that no editor shows.
_LOOKALIKES = str.maketrans("\u00a0\u202f\u2212", "  -", "\ufeff\u200b\x1a")


def printable(text: object, keep_lines: bool = False) -> str:
    """Text for a terminal: control characters, which a file's name may hold, are shown as escapes."""
    kept = "\n" * keep_lines
    return "".join(letter if letter.isprintable() or letter in kept else ascii(letter)[1:-1] for letter in str(text))


def locate(name: str | Path, base: Path) -> Path:
    """The absolute path of a file that a user named, perhaps on Windows or macOS, relative to `base`."""
    try:
        literal = (base / Path(name).expanduser()).absolute()
        if literal.exists():
            return literal
        found = base.absolute()
        for part in Path(str(name).strip().replace("\\", "/")).expanduser().parts:
            found = _child(found, part)
        return found if found.exists() else literal
    except (OSError, RuntimeError, ValueError) as error:
        raise InputError(
            f"{str(name)[:100]!r} is not a usable file name ({type(error).__name__}); correct it"
        ) from None


def _child(folder: Path, name: str) -> Path:
    """The entry with that name, or the only one that differs from it in letter case or in the encoding of accents."""
    if (folder / name).exists() or not folder.is_dir():
        return folder / name
    wanted = unicodedata.normalize("NFKC", name).casefold()
    alike = [entry for entry in folder.iterdir() if unicodedata.normalize("NFKC", entry.name).casefold() == wanted]
    return alike[0] if len(alike) == 1 else folder / name


def plain_name(path: Path) -> str:
    """The file's name without the ending of a compressor."""
    return path.stem if path.suffix.lower() in _COMPRESSED else path.name


def read_bytes(path: Path, most: int = MAX_FILE_BYTES) -> bytes:
    """The file's content, unpacked if it is compressed."""
    if path.is_dir():
        raise InputError(f"{path} is a folder; name a file in it, or list the folder under sweep.structure")
    try:
        with _COMPRESSED.get(path.suffix.lower(), open)(path, "rb") as stream:
            data = stream.read(most + 1)
    except FileNotFoundError:
        raise InputError(f"there is no file {path}; check the name (paths in a job are relative to its file)") from None
    except (OSError, EOFError, lzma.LZMAError, zlib.error) as error:
        raise InputError(f"cannot read {path}: {error}; check the file and its permissions") from None
    if len(data) > most:
        raise InputError(f"{path} is past the limit of {most >> 20} MiB; save only what the job needs")
    return data


def decode(data: bytes) -> str | None:
    """Text with plain line ends, or None for binary data."""
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8")
    head = data[:200]
    if encoding == "utf-8" and head.count(0) > len(head) / 3 and b"\0\0" not in head:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        # Keys, numbers and symbols are ASCII in every code page, so a wrong guess can only garble a comment or a path.
        text = data.decode("cp1252", errors="replace")
    if "\0" in text:
        return None
    return text.replace("\r\n", "\n").replace("\r", "\n").translate(_LOOKALIKES)
