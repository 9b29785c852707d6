"""The one way in which kernels are compiled."""

import logging
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from llvmlite.binding import Linkage
from numba.core.caching import FunctionCache
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

from fastdot.errors import InputError

logger = logging.getLogger(__name__)
Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered and fused, so that they vectorize. "nnan" and "ninf" would hide a breakdown.
_OPTIONS: dict[str, Any] = {"nogil": True, "fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy"}

# Numba's cache sees a change only in the kernel's own file. With this in its name, it sees them all.
_SOURCES = zlib.crc32(b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))))


def kernel(function: Function) -> Function:
    """Compile on first use, and keep the machine code on disk if there is a place to write it."""
    return _compiled(function, _OPTIONS)


def lean_kernel(function: Function) -> Function:
    """A kernel that allocates nothing. Its views of arrays skip the reference count, on which threads collide."""
    return _compiled(function, _OPTIONS | {"_nrt": False})


def inlined(function: Function) -> Function:
    """A few lines that become part of each kernel that calls them."""
    options: dict[str, Any] = {"_nrt": False, "forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(Function, numba.njit(**_OPTIONS, **options)(function))


def _compiled(function: Function, options: dict[str, Any]) -> Function:
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return _interpreted(function)
    function.__qualname__ += f"_{_SOURCES:08x}"
    dispatcher: Any = numba.njit(**options, pipeline_class=_Compiler)(function)
    with suppress(RuntimeError):  # neither the package's folder nor the user's cache can be written
        dispatcher._cache = _OptionalCache(function)  # all that cache=True does
    return cast(Function, dispatcher)


def _interpreted(function: Function) -> Function:
    """Some kernels also run as Python. Those that are built on the processor's vectors do not."""

    @wraps(function)
    def run(*arguments: Any) -> Any:
        try:
            return function(*arguments)
        except NotImplementedError as error:
            raise InputError("fastdot needs Numba's compiler, which NUMBA_DISABLE_JIT turns off. Unset it.") from error

    return cast(Function, run)


class _Compiler(Compiler):
    def __init__(self, typing: Any, target: Any, library: Any, *others: Any) -> None:
        if library is None:
            library = _SelfContained(target.codegen(), "kernel")
            library.enable_object_caching()
        super().__init__(typing, target, library, *others)


class _SelfContained(JITCodeLibrary):
    """Machine code that calls its own copies of other kernels, so that it rounds alike when compiled and when loaded.

    Each caller's copy is optimized once more, which reorders its sums. Numba would run whichever copy came first.
    """

    def _finalize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.linkage == Linkage.linkonce_odr and "fastdot" in function.name:
                function.linkage = Linkage.internal
        super()._finalize_final_module()


class _OptionalCache(FunctionCache):
    """Numba's cache only saves time, so a full disk or a damaged file must not stop a solve."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception as error:  # unpickling damaged bytes can raise anything
            logger.info("the cache of %r is unreadable (%r), and is made anew", self, error)
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except Exception as error:
            logger.info("cannot write the cache of %r (%r), so the next run compiles it again", self, error)
