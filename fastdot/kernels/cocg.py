"""Conjugate orthogonal gradients on the fields of `separable.py`, preconditioned by the layered box M."""

from typing import NamedTuple

import numpy as np

from fastdot.kernels.jit import subroutine
from fastdot.kernels.separable import Sweep, Transform, ascend, clear, descend


class Operator(NamedTuple):
    """A stencil on a box whose padded rows have `width` entries: all of A, or, if `confined`, E = A − M.

    `diagonal` is a field. `links[part, axis]` is a flat real field of each voxel's link to the next one
    along that axis. It has no parts if nothing is linked, and a second only if links are complex.
    """

    diagonal: np.ndarray
    links: np.ndarray
    width: int
    confined: bool


@subroutine
def _combine(y: np.ndarray, keep: complex, x: np.ndarray, i: int) -> None:
    """y = keep·y + x in layer i."""
    real = y.dtype.type
    a, b = real(keep.real), real(keep.imag)
    y_re, x_re = y[i, 0], x[i, 0]
    if y.shape[1] == 1:
        for k in range(len(y_re)):
            y_re[k] = a * y_re[k] + x_re[k]
    else:
        y_im, x_im = y[i, 1], x[i, 1]
        for k in range(len(y_re)):
            re, im = y_re[k], y_im[k]
            y_re[k], y_im[k] = a * re - b * im + x_re[k], a * im + b * re + x_im[k]


@subroutine
def _add(y: np.ndarray, step: complex, x: np.ndarray, i: int) -> float:
    """y += step·x in layer i. Returns the layer's new squared norm."""
    real = y.dtype.type
    a, b, total = real(step.real), real(step.imag), real(0)
    y_re, x_re = y[i, 0], x[i, 0]
    if y.shape[1] == 1:
        for k in range(len(y_re)):
            re = y_re[k] + a * x_re[k]
            y_re[k] = re
            total += re * re
    else:
        y_im, x_im = y[i, 1], x[i, 1]
        for k in range(len(y_re)):
            re, im = y_re[k] + a * x_re[k] - b * x_im[k], y_im[k] + a * x_im[k] + b * x_re[k]
            y_re[k], y_im[k] = re, im
            total += re * re + im * im
    return float(total)


@subroutine
def _dot(x: np.ndarray, y: np.ndarray, i: int) -> complex:
    """The unconjugated product of two fields' layers i."""
    re = im = x.dtype.type(0)
    x_re, y_re = x[i, 0], y[i, 0]
    if x.shape[1] == 1:
        for k in range(len(x_re)):
            re += x_re[k] * y_re[k]
    else:
        x_im, y_im = x[i, 1], y[i, 1]
        for k in range(len(x_re)):
            re += x_re[k] * y_re[k] - x_im[k] * y_im[k]
            im += x_re[k] * y_im[k] + x_im[k] * y_re[k]
    return complex(re, im)


@subroutine
def multiply(out: np.ndarray, operator: Operator, x: np.ndarray, i: int) -> None:
    """Layer i of the stencil times x."""
    parts, size, width = x.shape[1], x.shape[2], operator.width
    out_re, x_re, d_re = out[i, 0], x[i, 0], operator.diagonal[i, 0]
    if parts == 1:
        for k in range(size):
            out_re[k] = d_re[k] * x_re[k]
    else:
        out_im, x_im, d_im = out[i, 1], x[i, 1], operator.diagonal[i, 1]
        for k in range(size):
            out_re[k] = d_re[k] * x_re[k] - d_im[k] * x_im[k]
            out_im[k] = d_re[k] * x_im[k] + d_im[k] * x_re[k]
    flat, here = x.reshape(x.size), i * size
    for link_part in range(len(operator.links)):
        across, down, along = (
            operator.links[link_part, 0],
            operator.links[link_part, 1],
            operator.links[link_part, 2],
        )
        l0, l1, l2 = across[here:], down[here:], along[here:]
        m0, m1, m2 = across[here - size :], down[here - width :], along[here - 1 :]
        for part in range(parts):
            at, y = (i * parts + part) * size, out[i, part ^ link_part]
            sign = x.dtype.type(-1 if part & link_part else 1)  # i·i
            u0, u1, u2 = flat[at + parts * size :], flat[at + width :], flat[at + 1 :]
            v0, v1, v2 = flat[at - parts * size :], flat[at - width :], flat[at - 1 :]
            for k in range(size):
                ahead = l0[k] * u0[k] + l1[k] * u1[k] + l2[k] * u2[k]
                y[k] += sign * (ahead + m0[k] * v0[k] + m1[k] * v1[k] + m2[k] * v2[k])


@subroutine
def cocg(
    fields: np.ndarray,
    operator: Operator,
    inverse: tuple[Transform, Sweep, Transform],
    modes: np.ndarray,
    scratch: np.ndarray,
    tolerance: float,
    limit: int,
) -> tuple[float, int]:
    """Iterate until the residual's norm is within `tolerance`. Returns that norm and the iterations.

    `fields` holds x, r, p, z and q. On entry r is the residual or, if the operator is confined, z is
    the first guess M⁻¹b. On return x is the correction or, if confined, M times the correction.
    Confined, A p = q + E p, where q = M p follows the same recurrence as p.
    """
    x, r, p, z, q = fields[0], fields[1], fields[2], fields[3], fields[4]
    forward, sweep, backward = inverse
    end, confined = len(x) - 1, operator.confined
    squared = 0.0
    for i in range(1, end):
        clear(p, i)
        clear(x, i)
        if confined:
            clear(r, i)
            multiply(q, operator, z, i)
        squared += _add(r, -1 + 0j, q if confined else x, i)

    count, rho_before = 0, 1 + 0j
    while squared > tolerance**2 and count < limit:
        descend(modes, r, forward, sweep, scratch)
        ascend(z, modes, backward, sweep, scratch)
        rho = curvature = 0j
        for i in range(1, end):
            rho += _dot(r, z, i)
        beta = rho / rho_before if count else 0j
        for i in range(end):  # the stencil lags one layer behind p, and its product takes the place of z
            if i + 1 < end:
                _combine(p, beta, z, i + 1)
            if i:
                multiply(z, operator, p, i)
                if confined:
                    _combine(q, beta, r, i)
                    _add(z, 1 + 0j, q, i)
                curvature += _dot(p, z, i)
        if rho == 0 or curvature == 0:
            break
        alpha, squared = rho / curvature, 0.0
        for i in range(1, end):
            _add(x, alpha, q if confined else p, i)
            squared += _add(r, -alpha, z, i)
        count, rho_before = count + 1, rho
    return np.sqrt(squared), count
