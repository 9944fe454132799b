"""Compiled kernels on disk. A file that is missing, damaged or out of date is compiled again.

numba's own cache numbers its files in an index, with no lock and no checksum. Here there is no
index: a file is named after its signature, CPU and versions, and begins with a checksum of those,
of its sources and of its content. So any number of processes can share a folder.
"""

import ast
import functools
import hashlib
import logging
import pickle
import sys
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import caching, config, serialize

log = logging.getLogger(__name__)
_VERSIONS = sys.version, numba.__version__, llvmlite.__version__, np.__version__
_CHECKSUM_BYTES = hashlib.sha256().digest_size


class KernelCache(caching.FunctionCache):
    """It takes numba's choice of folder, and raises if none can be written."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._function = function
        self._sources = _sources(function)  # now, as a file may change before the first call

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        target_context.refresh()
        try:
            file, label = self._place(sig, target_context.codegen())
            stored = file.read_bytes()
            content = stored[_CHECKSUM_BYTES:]
            if stored[:_CHECKSUM_BYTES] == _checksum(label + content):
                signature, code = pickle.loads(content)
                if signature == sig:  # two classes of named tuple may print alike
                    return self._impl.rebuild(target_context, code)
        except Exception as error:
            log.debug("%s is not loaded from the cache: %r", self._function.__name__, error)
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            if self._impl.check_cachable(data):
                file, label = self._place(sig, data.codegen)
                content = serialize.dumps((sig, self._impl.reduce(data)))
                _replace(file, _checksum(label + content) + content)
        except Exception as error:
            log.debug("%s is not saved in the cache: %r", self._function.__name__, error)

    def _place(self, sig: Any, codegen: Any) -> tuple[Path, bytes]:
        """The file, and all that its code depends on. Changed sources reuse the file."""
        settings = [getattr(config, name) for name in ("OPT", "BOUNDSCHECK")]
        variant = repr((self._index_key(sig, codegen), _VERSIONS, settings)).encode()
        name = f"{self._function.__module__}.{self._function.__name__}"
        # numba freezes global numbers, which may have been set since the import.
        names = self._function.__globals__
        numbers = {key: value for key, value in names.items() if isinstance(value, int | float)}
        file = Path(self.cache_path, f"{name}.{_checksum(variant).hex()[:16]}.nbc")
        return file, name.encode() + variant + self._sources + repr(numbers).encode()


def _checksum(content: bytes) -> bytes:
    return hashlib.sha256(content).digest()


def _replace(file: Path, content: bytes) -> None:
    """In one step, so that a reader never sees half of it."""
    file.parent.mkdir(parents=True, exist_ok=True)
    draft = file.with_suffix(f".{uuid.uuid4().hex[:16]}.tmp")
    try:
        draft.write_bytes(content)
        draft.replace(file)
    finally:
        draft.unlink(missing_ok=True)


def _sources(function: Callable[..., Any]) -> bytes:
    """A checksum of its file, and of those of its package that it imports, directly or not."""
    first, package = Path(function.__code__.co_filename), function.__module__.partition(".")[0]
    root = next((each for each in first.parents if each.name == package), first.parent)
    files, checksums = [first], []
    for file in files:  # which grows
        text = file.read_bytes()
        checksums.append(_checksum(text))
        for top, *rest in _imports(text):
            if top == package and rest:
                path = root.joinpath(*rest)
                found = path.with_suffix(".py"), path / "__init__.py"
                files += [each for each in found if each not in files and each.is_file()]
    return _checksum(b"".join(checksums))


@functools.cache
def _imports(text: bytes) -> list[list[str]]:
    """The dotted names that may be modules, in parts. The package has no relative imports."""
    names = []
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.Import):
            names += [each.name for each in node.names]
        elif isinstance(node, ast.ImportFrom):
            names += [f"{node.module}", *(f"{node.module}.{each.name}" for each in node.names)]
    return [name.split(".") for name in names]
