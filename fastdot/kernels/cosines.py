"""The sensitivities of all pairs, summed against the cosines of a box one axis at a time.

Sources lie side by side in a voxel's row, a complex one in two lanes. A few detectors share each row while it is in
cache. Fields come with the differences across a voxel's six faces, so a voxel has seven terms.
"""

from typing import NamedTuple

import numpy as np

from fastdot.kernels.jit import lean_kernel
from fastdot.kernels.lanes import fma, rows, times_i, zero
from fastdot.kernels.matmul import ZERO, matmul
from fastdot.kernels.stencil import Shape

LANES = 16
_WIDTH = (0,) * LANES


class Terms(NamedTuple):
    """The two sensitivities at voxel v are own[0, v]·z·y, and own[1, v]·z·y + faces[v]·Σ links·Δz·Δy over its faces."""

    own: np.ndarray
    faces: np.ndarray
    links: np.ndarray
    shape: Shape


@lean_kernel
def cosine_sums(
    out: np.ndarray,
    z: np.ndarray,
    y: np.ndarray,
    terms: Terms,
    waves: tuple[np.ndarray, ...],
    work: tuple[np.ndarray, ...],
) -> None:
    """out[p, q, r, detector, sensitivity, lane] for z[voxel, detector · part], y[voxel, lane] and waves[p, voxel].

    `work` has room for the differences of z and of y, for a line of voxels, and for its sums along one axis and two.
    """
    (own, faces, links, (planes, lines, length)), (first, second, third) = terms, waves
    dz, dy, line, summed, twice = work
    strides, count, width = (lines * length, length, 1), y.shape[1] // LANES, z.shape[1] * y.shape[1]
    given, steps, into = rows(y, _WIDTH), rows(dy, _WIDTH), rows(line, _WIDTH)
    wide = len(third) * width
    for i in range(planes):
        for j in range(lines):
            for k in range(length):
                v = (i * lines + j) * length + k
                for side in range(6):  # before the first voxel, the index wraps round to a link that is 0
                    stride = strides[side // 2] * (1 - side % 2 * 2)
                    link = faces[v] * links[side // 2, v + min(stride, 0)]
                    there = np.uintp(v + stride if link != 0 else v)
                    for d in range(z.shape[1]):
                        dz[side, d] = link * (z[there, d] - z[np.uintp(v), d])
                    for n in range(count):
                        steps[6 * n + side] = given[np.intp(there) * count + n] - given[v * count + n]
                for d in range(0, z.shape[1], 2):
                    at, re, im = (k * z.shape[1] + d) * count, z[v, d], z[v, d + 1]
                    for n in range(count):
                        product = re * given[v * count + n] + times_i(im * given[v * count + n])
                        real, imaginary = own[1, v] * product, zero(into)
                        for side in range(6):
                            real = fma(dz[side, np.uintp(d)], steps[6 * n + side], real)
                            imaginary = fma(dz[side, np.uintp(d + 1)], steps[6 * n + side], imaginary)
                        into[at + n], into[at + count + n] = own[0, v] * product, real + times_i(imaginary)
            matmul(summed, j * wide, third, ZERO, line, ZERO, (len(third), length, length, width))
        matmul(twice, i * len(second) * wide, second, ZERO, summed, ZERO, (len(second), lines, lines, wide))
    matmul(out, ZERO, first, ZERO, twice, ZERO, (len(first), planes, planes, len(second) * wide))
