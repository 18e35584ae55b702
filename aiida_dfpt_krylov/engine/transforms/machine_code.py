"""Compiling LLVM text for this processor. The machine code is kept on disk, so that no other process repeats that."""

import hashlib
import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import llvmlite.binding as llvm
import platformdirs

_MOST_FILES = 300
_DIGEST_BYTES = 32
_PROBE = "define void @probe(ptr %a) { store <4 x double> splat (double 2.0), ptr %a\nret void }"


@cache
def processor() -> tuple[str, str]:
    """Its name and its features."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()


def check_compiler() -> None:
    """Raises OSError where memory may not be made executable, and RuntimeError where LLVM cannot target the machine."""
    llvm.check_jit_execution()
    _engine(_PROBE).finalize_object()


def cache_folder() -> Path:
    chosen = os.environ.get("DFPT_KRYLOV_CACHE")
    return (Path(chosen).expanduser() if chosen else platformdirs.user_cache_path("aiida-dfpt-krylov")) / "kernels"


def compiled(name: str, write: Callable[[], str]) -> Any:
    """LLVM's execution engine, which gives the functions' addresses. Keep it for as long as they are called.

    `name` must tell the text of `write` from any other that this package can write.
    """
    file = cache_folder() / f"{name}-{_origin()}.o"
    stored = _read(file)
    engine = _engine("" if stored else write())
    engine.set_object_cache(lambda _, code: _store(file, code), lambda _: stored)
    engine.finalize_object()
    return engine


def _engine(text: str) -> Any:
    machine = processor()
    target = llvm.Target.from_default_triple().create_target_machine(*machine, opt=1, jit=True)
    return llvm.create_mcjit_compiler(llvm.parse_assembly(text), target)


@cache
def _origin() -> str:
    """Names all else that the machine code depends on."""
    sources = [file.read_bytes() for file in sorted(Path(__file__).parent.glob("*.py"))]
    tools = llvmlite.__version__, llvm.llvm_version_info, llvm.get_default_triple()
    return hashlib.sha256(repr((processor(), tools, sources)).encode()).hexdigest()[:20]


def _read(file: Path) -> bytes | None:
    """It will be run, so it must be whole, and nobody else may have been able to write it."""
    with suppress(OSError), file.open("rb") as stream:
        status, digest, code = os.fstat(stream.fileno()), stream.read(_DIGEST_BYTES), stream.read()
        if status.st_uid == os.geteuid() and not status.st_mode & 0o022 and hashlib.sha256(code).digest() == digest:
            return code
    return None


def _store(file: Path, code: bytes) -> None:
    with suppress(OSError):  # Without a cache, each process compiles for itself.
        file.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=file.parent, suffix=".o", delete=False) as stream:
            stream.write(hashlib.sha256(code).digest() + code)
        Path(stream.name).replace(file)
        for old in sorted(file.parent.glob("*.o"), key=os.path.getmtime)[:-_MOST_FILES]:
            old.unlink()
