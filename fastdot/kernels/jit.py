"""The one way in which kernels are compiled."""

import gc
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
_OPTIONS |= {"no_cfunc_wrapper": True}

# Numba's cache sees a change only in the kernel's own file. With this in its name, it sees them all.
_SOURCES = zlib.crc32(b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))))


def kernel(function: Function) -> Function:
    """Compile on first use, and keep the machine code on disk if there is a place to write it."""
    return _compiled(function, _OPTIONS)


def lean_kernel(function: Function) -> Function:
    """A kernel that allocates nothing. Its views of arrays skip the reference count, on which threads collide."""
    return _compiled(function, _OPTIONS | {"_nrt": False})


def subroutine(function: Function) -> Function:
    """A part of other kernels, which Python cannot call. It allocates nothing, and is compiled only with its caller."""
    options: dict[str, Any] = _OPTIONS | {"_nrt": False, "no_cpython_wrapper": True}
    return cast(Function, numba.njit(**options, pipeline_class=_SubroutineCompiler)(function))


def alone(part: Any) -> Any:
    """A subroutine as a kernel of its own, to test it or to time it."""
    return lean_kernel(part.py_func)


def inlined(function: Function) -> Function:
    """A few lines that become part of each kernel that calls them."""
    options: dict[str, Any] = _OPTIONS | {"_nrt": False, "forceinline": True, "no_cpython_wrapper": True}
    return cast(Function, numba.njit(**options)(function))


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


class _SelfContained(JITCodeLibrary):
    """Machine code that calls its own copies of other kernels, so that it rounds alike when compiled and when loaded.

    Each caller's copy is optimized once more, which reorders its sums. Numba would run whichever copy came first.
    """

    def _optimize_functions(self, module: Any) -> None:
        """The passes over the whole module do the same again."""
        module.data_layout = self._codegen._data_layout

    def _finalize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.linkage == Linkage.linkonce_odr and "fastdot" in function.name:
                function.linkage = Linkage.internal
        super()._finalize_final_module()


class _Unoptimized(_SelfContained):
    """Code that is only kept for its callers to link in. Numba would optimize it and make machine code of it, and again
    in each caller, and in theirs."""

    _shared_module: Any

    def add_ir_module(self, module: Any) -> None:
        for function in module.functions:
            if not (function.is_declaration or function.linkage or "alwaysinline" in function.attributes):
                function.attributes.add("noinline")
        super().add_ir_module(module)

    def _optimize_final_module(self) -> None:
        self._shared_module = self._final_module.clone()
        for kept, own in zip(self._shared_module.functions, self._final_module.functions, strict=True):
            if not own.is_declaration:
                if kept.linkage == Linkage.external:
                    kept.linkage = Linkage.linkonce_odr
                own.linkage = Linkage.available_externally


class _Compiler(Compiler):
    kind: type[JITCodeLibrary] = _SelfContained

    def __init__(self, typing: Any, target: Any, library: Any, *others: Any) -> None:
        if library is None:
            library = self.kind(target.codegen(), "kernel")
            library.enable_object_caching()
        super().__init__(typing, target, library, *others)

    def compile_extra(self, function: Any) -> Any:
        """Numba makes millions of small objects, and each collection of them would walk all that is imported."""
        collecting = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(function)
        finally:
            if collecting:
                gc.enable()


class _SubroutineCompiler(_Compiler):
    kind = _Unoptimized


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
