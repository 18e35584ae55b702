"""The threads of phonors, the extension that phonopy and phono3py compute in.

It starts one pool of threads and cannot start another. A forked process inherits that pool without its threads, and
would wait for them for ever. So such a process loads a copy of the extension, which has a pool of its own.
"""

import os
import sys
from importlib.machinery import ExtensionFileLoader
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path

_EXTENSION = "phonors.phonors"
_is_inherited = False


def prepare_threads() -> None:
    """Call it before phonopy computes."""
    global _is_inherited
    if cores := os.environ.get("OMP_NUM_THREADS"):
        os.environ.setdefault("RAYON_NUM_THREADS", cores)  # or it takes every core
    if _is_inherited:
        _is_inherited = False
        _load_copy()


def _load_copy() -> None:
    descriptor = os.memfd_create("phonors")  # It stays open, or a later copy could get the same path.
    path = Path(f"/proc/self/fd/{descriptor}")
    path.write_bytes(Path(sys.modules[_EXTENSION].__file__ or "").read_bytes())
    spec = spec_from_file_location(_EXTENSION, path, loader=ExtensionFileLoader(_EXTENSION, str(path)))
    assert spec is not None and spec.loader is not None
    spec.loader.exec_module(copy := module_from_spec(spec))
    vars(sys.modules["phonors"]).update({name: getattr(copy, name) for name in copy.__all__})


def _note_fork() -> None:
    global _is_inherited
    _is_inherited = _EXTENSION in sys.modules


os.register_at_fork(after_in_child=_note_fork)
