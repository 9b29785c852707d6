"""The compiled loops on one core, and how near they come to what that core can do."""

import os
from unittest import mock

import numpy as np
from threadpoolctl import threadpool_limits

import fastdot as fd
from fastdot.forward.operator import Operator
from fastdot.forward.sites import Change
from fastdot.kernels.jit import alone
from fastdot.kernels.matmul import aligned_zeros, matmul
from fastdot.kernels.separable import ascend, descend
from fastdot.reduction.basis import Basis
from fastdot.reduction.pencil import Pencil
from fastdot.solvers.fast_inverse import FastInverse
from fastdot.solvers.layers import nearest_layers, onto_voxels
from fastdot.solvers.stencil import Stencil, whole
from fastdot.solvers.threads import serial_blas
from fastdot.unknowns.levelset import LevelSet
from fastdot.unknowns.shape import Shape

from .common import seconds, sized, yardstick

ascend, descend, matmul = map(alone, (ascend, descend, matmul))


def share_of_blas(flops, duration, precision):
    """As a percentage of the rate of a large BLAS product on one thread."""
    a = np.ones((sized(1024, 64),) * 2, precision)
    with threadpool_limits(1):
        return 100 * flops / duration / (2 * len(a) ** 3 / seconds(np.matmul, a, a, repeat=5))


class PlaneProduct:
    params, param_names = [[32, 64], ["float32", "float64"]], ["side", "precision"]
    unit = "% of BLAS's rate"

    def setup(self, side, precision):
        self.a, self.b, self.c = (
            aligned_zeros((64 * side, side), precision),
            *aligned_zeros((2, 64 * side, side), precision),
        )
        self.time_product(side, precision)

    def time_product(self, side, precision):
        matmul(self.c, 0, self.a, 0, self.b, 0, (64 * side, side, side, side))

    def track_rate(self, side, precision):
        return share_of_blas(128 * side**3, seconds(self.time_product, side, precision, repeat=50), precision)


class LayeredInverse:
    """M⁻¹ on the whole grid at 100 MHz: four transforms and a sweep each way."""

    params, param_names = [sized([32, 64, 100], [8]), ["float32", "float64"]], ["side", "precision"]
    unit = "% of BLAS's rate"

    def setup(self, side, precision):
        matrix, _, shape = yardstick(side)
        stencil = Stencil.from_sparse(matrix, shape)
        layers = nearest_layers(stencil, stencil.diagonal + onto_voxels(stencil.links), np.ones(shape, bool))
        self.inverse = inverse = FastInverse(layers, np.dtype(precision).type)
        self.source, (self.modes, self.out) = inverse.field(np.ones(shape, complex)), inverse.zeros(shape, 2)
        self.scratch = inverse.zeros((0, side, side))
        self.there, self.back = (inverse.transform(whole(shape), forward=way) for way in (True, False))
        self.time_inverse(side, precision)

    def time_inverse(self, side, precision):
        descend(self.modes, self.source, self.there, self.inverse.sweep, self.scratch)
        ascend(self.out, self.modes, self.back, self.inverse.sweep, self.scratch)

    def track_rate(self, side, precision):
        return share_of_blas(16 * side**4, seconds(self.time_inverse, side, precision, repeat=10), precision)


class StencilKernels:
    params, param_names = sized([32, 100], [8]), ["side"]
    unit = "% of a copy's bandwidth"

    def setup(self, side):
        matrix, _, shape = yardstick(side)
        self.medium = fd.Medium(fd.Grid(shape, 1.0), 0.01, 1.0)
        self.stencil, self.r, self.x = Stencil.from_sparse(matrix, shape), *np.ones((2, side**3), complex)
        self.time_residual(side)

    def time_assemble(self, side):
        fd.assemble(self.medium, 100)

    def time_residual(self, side):
        self.stencil.subtract_product(self.r, self.x)

    def track_residual_bandwidth(self, side):
        moved = 4 * self.x.nbytes + self.stencil.links.nbytes  # r twice, x, the diagonal, and the links
        source, target = np.ones((2, moved // 16))
        return 100 * seconds(np.copyto, target, source, repeat=10) / seconds(self.time_residual, side, repeat=10)


class LevelSetKernels:
    params, param_names = sized([32, 100], [8]), ["side"]

    def setup(self, side):
        self.level_set = LevelSet(fd.Medium(fd.Grid((side,) * 3, 64 / side), 0.005, 1.0), fitted=False)
        self.shape = Shape.lattice(self.level_set.grid, 0.015)
        self.placed = self.level_set.place(self.shape)
        self.time_derivatives(side)

    def time_shape(self, side):
        self.level_set.place(self.shape)

    def time_derivatives(self, side):
        self.level_set.derivatives(self.placed, np.float32)


class ReducedStep:
    """One of the paper's models: VᵀΔV from 3000 changed rows, and the reduction that serves all the small solves."""

    params, param_names = ["projection", "reduction"], ["part"]
    unit = "% of BLAS's rate"

    def setup(self, part):
        order, rng = sized(1300, 40), np.random.default_rng(0)
        operator = Operator(fd.Medium(fd.Grid((20, 20, 20), 2.0), 0.01, 1.0))
        self.basis = Basis(operator, np.linalg.qr(rng.standard_normal((8000, order)))[0].T.copy())
        self.change = Change(np.arange(3000), np.full(3000, 0.01))
        self.flops = {"projection": 3000 * order**2, "reduction": 8 / 3 * order**3}[part]
        self.time_part(part)

    def time_part(self, part):
        with mock.patch.dict(os.environ, FASTDOT_THREADS="1"), serial_blas():
            if part == "projection":
                self.basis.project(self.change)
            else:
                Pencil.of(self.basis.static)

    def track_rate(self, part):
        return share_of_blas(self.flops, seconds(self.time_part, part, repeat=5), np.float64)
