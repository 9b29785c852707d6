"""One whole pass of the separable solver in a single call, so that threads seldom meet at the GIL."""

import numpy as np

from fastdot.kernels.cocg import Operator, cocg
from fastdot.kernels.jit import lean_kernel
from fastdot.kernels.layout import Image, pack, unpack
from fastdot.kernels.separable import Sweep, Transform, ascend, clear, descend

# An image of a box, a field of that box to work in, and the transform between it and the modes.
End = tuple[Image, np.ndarray, Transform]
# The modes (two fields), COCG's five fields, and a plane for the transforms.
Buffers = tuple[np.ndarray, np.ndarray, np.ndarray]
Iteration = tuple[Operator, tuple[Transform, Sweep, Transform], int]


@lean_kernel
def confined_pass(
    out: End, source: End, scales: tuple[float, float], sweep: Sweep, work: Buffers, on_box: Iteration, tolerance: float
) -> tuple[float, int]:
    """out += M⁻¹(b + w), where w lies on the box of E and comes from COCG there; or w = 0 if its limit is 0.

    The source is multiplied by the first of the `scales`, and the solution by the second.
    """
    (operator, inverse, limit), (both, fields, scratch) = on_box, work
    modes, spare, first = both[0], both[1], inverse[0].first + 1
    left, count = 0.0, 0
    pack(source[1], source[0], scales[0], source[1].shape[2] // source[0].shape[1], (0, 0, 0))
    descend(modes, source[1], source[2], sweep, scratch)
    if limit:
        for i in range(first, len(modes)):
            for part in range(modes.shape[1]):
                into, plane = spare[i, part], modes[i, part]
                for k in range(len(plane)):
                    into[k] = plane[k]
        ascend(fields[3], spare, inverse[2], sweep, scratch)
        left, count = cocg(fields, operator, inverse, spare, scratch, tolerance, limit)
        descend(spare, fields[0], inverse[0], sweep, scratch)
        for i in range(first, len(modes)):
            for part in range(modes.shape[1]):
                into, plane = modes[i, part], spare[i, part]
                for k in range(len(plane)):
                    into[k] += plane[k]
    ascend(out[1], modes, out[2], sweep, scratch)
    unpack(out[0], out[1], scales[1])
    return left, count


@lean_kernel
def whole_pass(
    out: Image,
    source: Image,
    corner: tuple[int, int, int],
    scales: tuple[float, float],
    work: Buffers,
    on_grid: Iteration,
    tolerance: float,
) -> tuple[float, int]:
    """out += COCG's solution on the whole grid, for a source on a box that begins at `corner`."""
    (operator, inverse, limit), (both, fields, scratch) = on_grid, work
    residual = fields[1]
    if source.shape != out.shape:
        for i in range(len(residual)):
            clear(residual, i)
    pack(residual, source, scales[0], operator.width, corner)
    left, count = cocg(fields, operator, inverse, both[0], scratch, tolerance, limit)
    unpack(out, fields[0], scales[1])
    return left, count
