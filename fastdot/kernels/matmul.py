"""Products of small real matrices, with tiles of the result held in vector registers.

BLAS would do, but it cannot be told to use one thread for one call, and its older builds copy
both factors first, which for a 64 × 64 plane costs as much as the product.
"""

from typing import Any

import numba
import numpy as np
from llvmlite import binding, ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from fastdot.kernels.jit import subroutine


def _vector_bytes() -> int:
    features = getattr(numba.config, "CPU_FEATURES", None)  # set when Numba is told to target another CPU
    if features is None:
        features = binding.get_host_cpu_features().flatten()
    return 64 if "+avx512f" in features else 32


VECTOR_BYTES = _vector_bytes()
ZERO: Any = np.intp(0)  # Numba would compile a callee anew for each literal integer that it is given


def padded(length: int, dtype: Any) -> int:
    """The next row length that is a whole number of vectors."""
    lanes = VECTOR_BYTES // np.dtype(dtype).itemsize
    return -(-length // lanes) * lanes


def aligned_zeros(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Zeros that begin on a cache line, so that no vector straddles two."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)


def _tile(rows: int, vectors: int) -> Any:
    """An intrinsic that computes `rows` × `vectors` vectors of a product; rows past `last` repeat it."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        c, a, b = (
            builder.gep(context.make_array(signature.args[i])(context, builder, arguments[i]).data, [arguments[i + 1]])
            for i in (0, 2, 4)
        )
        a_width, width, depth, last = arguments[6:]
        dtype = signature.args[0].dtype
        size = dtype.bitwidth // 8
        lanes = VECTOR_BYTES // size
        vector = ir.VectorType(context.get_data_type(dtype), lanes)
        index, int32 = last.type, ir.IntType(32)
        fused = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(vector, [vector] * 3), f"llvm.fmuladd.v{lanes}f{dtype.bitwidth}"
        )

        def vector_at(data: Any, row: Any, column: int) -> Any:
            offset = builder.add(builder.mul(row, width), index(column * lanes))
            return builder.bitcast(builder.gep(data, [offset]), vector.as_pointer())

        taken = [builder.select(builder.icmp_signed("<", last, index(i)), last, index(i)) for i in range(rows)]
        sums = [[cgutils.alloca_once_value(builder, vector(None)) for _ in range(vectors)] for _ in taken]
        with cgutils.for_range(builder, depth) as loop:
            right = [builder.load(vector_at(b, loop.index, j), align=size) for j in range(vectors)]
            for row, totals in zip(taken, sums, strict=True):
                entry = builder.load(builder.gep(a, [builder.add(builder.mul(row, a_width), loop.index)]))
                left = builder.insert_element(vector(None), entry, int32(0))
                left = builder.shuffle_vector(left, left, ir.VectorType(int32, lanes)(None))
                for factor, total in zip(right, totals, strict=True):
                    builder.store(builder.call(fused, [left, factor, builder.load(total)]), total)
        for row, totals in zip(taken, sums, strict=True):
            for j, total in enumerate(totals):
                builder.store(builder.load(total), vector_at(c, row, j), align=size)
        return context.get_dummy_value()

    def tile(_, c, c_at, a, a_at, b, b_at, a_width, width, depth, last):  # type: ignore[no-untyped-def]  # noqa
        if not c.dtype == a.dtype == b.dtype:
            return None
        return types.void(c, types.intp, a, types.intp, b, *[types.intp] * 5), generate

    return intrinsic(tile)


# Eight sums in flight hide the latency of a fused multiply-add, and fit into AVX2's sixteen registers.
_wide_tile, _narrow_tile = _tile(4, 2), _tile(8, 1)


@subroutine
def matmul(
    c: np.ndarray,
    c_at: int,
    a: np.ndarray,
    a_at: int,
    b: np.ndarray,
    b_at: int,
    sizes: tuple[int, int, int, int],
) -> None:
    """C = A[:, :depth] B, for row-major matrices that begin at flat offsets in contiguous arrays.

    `sizes` is (rows of C, row length of A, depth, row length of B and C); the last must be `padded`.
    """
    rows, a_width, depth, width = sizes
    lanes = VECTOR_BYTES // c.itemsize
    for j in range(0, width - lanes, 2 * lanes):
        for i in range(0, rows, 4):
            at = c_at + i * width + j
            _wide_tile(c, at, a, a_at + i * a_width, b, b_at + j, a_width, width, depth, rows - 1 - i)
    if width % (2 * lanes):
        j = width - lanes
        for i in range(0, rows, 8):
            at = c_at + i * width + j
            _narrow_tile(c, at, a, a_at + i * a_width, b, b_at + j, a_width, width, depth, rows - 1 - i)
