"""Answers that owe nothing to fastdot's solvers: series solutions, and SuperLU refined in extended precision."""

import numpy as np
from scipy import optimize, special
from scipy.sparse.linalg import splu


def _constants(mua, musp, n, reflection, frequency_mhz):
    """D, the extrapolation length 2AD and the squared complex attenuation."""
    diffusion = 1 / (3 * (mua + musp))
    return diffusion, 2 * reflection * diffusion, (mua + 2j * np.pi * frequency_mhz * n / 299792.458) / diffusion


def box_series(sides, sources, detectors, frequency_mhz, *, mua, musp, n, reflection, terms=300):
    """values[detector, source] of a box with four zero sides, for sources on z = 0 and detectors at one depth."""
    diffusion, length, squared = _constants(mua, musp, n, reflection, frequency_mhz)
    waves = [np.arange(1, terms + 1) * np.pi / side for side in sides[:2]]
    k = np.sqrt(squared + np.add.outer(waves[0] ** 2, waves[1] ** 2))
    low, high = sorted((1 / musp, detectors[0][2]))
    echo = (k * length - 1) / (k * length + 1)
    green = (
        np.exp(-k * (high - low))
        * (1 + echo * np.exp(-2 * k * low))
        * (1 + echo * np.exp(-2 * k * (sides[2] - high)))
        / (2 * diffusion * k * (1 - echo**2 * np.exp(-2 * k * sides[2])))
    )
    x, y = (
        np.sin(np.outer(np.array(detectors)[:, axis], waves[axis]))[:, None]
        * np.sin(np.outer(np.array(sources)[:, axis], waves[axis]))
        for axis in (0, 1)
    )
    return 4 / (sides[0] * sides[1]) * np.sum(x @ green * y, axis=-1)


def round_series(radius, sources, detectors, frequency_mhz, *, mua, musp, n, reflection, terms=2000, depth=None):
    """values[detector, source] of a disc or a ball about the origin, for optodes on its surface."""
    diffusion, length, squared = _constants(mua, musp, n, reflection, frequency_mhz)
    dimension, orders = len(sources[0]), np.arange(terms)
    arguments = np.sqrt(squared) * np.array([radius - (depth or 1 / musp), radius])
    ratios = np.zeros((terms + 100, 2), complex)  # of each modified Bessel function to the one before: none overflows
    for order in range(len(ratios) - 2, -1, -1):
        ratios[order] = 1 / ((2 * order + dimension) / arguments + ratios[order + 1])
    first = special.iv(0, arguments) if dimension == 2 else np.sinh(arguments) / arguments
    inward = np.cumprod(np.r_[first[0] / first[1], ratios[: terms - 1, 0] / ratios[: terms - 1, 1]])
    slope = np.sqrt(squared) * ratios[:terms, 1] + orders / radius
    weights = inward * length / (diffusion * (1 + length * slope))
    cosines = np.clip(np.array(detectors) @ np.transpose(sources) / radius**2, -1, 1)
    if dimension == 2:
        return np.polynomial.chebyshev.chebval(cosines, weights * np.where(orders, 2, 1)) / (2 * np.pi * radius)
    return np.polynomial.legendre.legval(cosines, weights * (2 * orders + 1)) / (4 * np.pi * radius**2)


def cylinder_series(radius, height, sources, detectors, frequency_mhz, *, mua, musp, n, reflection):
    """values[detector, source] for optodes on the middle circle: a disc's series for each even mode along the axis."""
    diffusion, length, _ = _constants(mua, musp, n, reflection, frequency_mhz)
    total, rest = 0, {"n": n, "reflection": reflection, "depth": 1 / musp}
    for turn in range(25):
        q = optimize.brentq(lambda q, turn=turn: q * height / 2 - np.arctan2(1, q * length) - np.pi * turn, 0, 100)
        shift, norm = diffusion * q**2, height / 2 + np.sin(q * height) / (2 * q)
        total += (
            round_series(radius, sources, detectors, frequency_mhz, mua=mua + shift, musp=musp - shift, **rest) / norm
        )
    return total


def rim(radius, count, turn=0.1):
    """Evenly spaced points of a circle."""
    angles = turn + 2 * np.pi * np.arange(count) / count
    return radius * np.column_stack([np.cos(angles), np.sin(angles)])


def refined_solve(matrix, b):
    """matrix⁻¹b with every entry right to rounding, however small."""
    matrix = matrix.astype(complex).tocsc()
    factors = splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    x = np.zeros(b.shape, np.clongdouble)
    for _ in range(3):
        x += factors.solve((b - matrix.astype(np.clongdouble) @ x).astype(complex))
    return x.astype(complex)


def dense_matrix(diagonal, links):
    """The matrix of a stencil, in which links[axis] joins each voxel to the next along that axis."""
    matrix, voxels = np.diag(diagonal.ravel()), np.arange(diagonal.size).reshape(diagonal.shape)
    for axis, link in enumerate(links):
        low, high = np.delete(voxels, -1, axis), np.delete(voxels, 0, axis)
        matrix[low, high] = matrix[high, low] = np.delete(link, -1, axis)
    return matrix


def random_stencil(shape, dtype=float):
    """The diagonal, the links and the dense matrix of a diagonally dominant stencil."""
    generator = np.random.default_rng(0)
    diagonal = generator.uniform(6, 7, shape) + (1j * generator.random(shape) if dtype is complex else 0)
    links = -generator.uniform(0.5, 1, (3, *shape)) * (np.subtract(shape, 1) > np.indices(shape).T).T
    return diagonal, links, dense_matrix(diagonal, links)


def layered_integral(layers, distances, depth, frequency_mhz, *, n, reflection, start=None):
    """The fluence at `depth` in endless layers [(thickness, mua, musp), ...], for a source `start` or 1/μs′ deep.

    It is a Hankel integral. Each wavenumber's amplitudes come from a linear system of all the layers' conditions.
    """
    thickness, mua, musp = np.array(layers, float).T
    start, ends = start or 1 / musp[0], np.cumsum(thickness)
    cuts = np.r_[0, np.sort(np.r_[start, ends])]
    own = np.searchsorted(ends, (cuts[1:] + cuts[:-1]) / 2)
    diffusion, _, squared = _constants(mua[own], musp[own], n, reflection, frequency_mhz)
    nodes, weights = np.polynomial.legendre.leggauss(16)
    panels = np.arange(0, 36 / abs(depth - start), 0.05)
    q, weights = (panels[:, None] + 0.025 * (nodes + 1)).ravel(), np.tile(0.025 * weights, len(panels))
    k, count = np.sqrt(q[:, None] ** 2 + squared), len(own)

    def state(layer, z):
        """The field and its flux, for each of the amplitudes of the waves that fade from a layer's two faces."""
        waves = np.zeros((2, len(q), 2 * count), complex)
        pair = np.exp(-k[:, layer, None] * [z - cuts[layer], cuts[layer + 1] - z])
        waves[:, :, 2 * layer : 2 * layer + 2] = pair, pair * diffusion[layer] * k[:, layer, None] * [-1, 1]
        return waves

    rows = [np.tensordot([1, -2 * reflection], state(0, 0), 1)]
    for layer in range(1, count):
        rows.extend(state(layer - 1, cuts[layer]) - state(layer, cuts[layer]))
    rows.append(np.tensordot([1, 2 * reflection], state(count - 1, cuts[-1]), 1))
    source = np.eye(2 * count)[2 * np.searchsorted(cuts, start)]
    amplitudes = np.linalg.solve(np.stack(rows, axis=1), source[None, :, None])[..., 0]
    field = np.sum(state(min(np.searchsorted(cuts, depth, "right"), count) - 1, depth)[0] * amplitudes, axis=1)
    return special.j0(np.multiply.outer(distances, q)) @ (field * q * weights) / (2 * np.pi)


def half_space_curve(distance, times, mua, musp, reflection, n=1.37):
    """The fluence on a surface with φ = ℓ ∂φ/∂z, from a source at the depth 1/μs′ in a half space."""
    diffusion, speed = 1 / (3 * (mua + musp)), 299.792458 / n
    spread, length = diffusion * speed * times, 2 * reflection * diffusion
    depth = 1 / np.sqrt(np.pi * spread) - special.erfcx((1 / musp / 2 + spread / length) / np.sqrt(spread)) / length
    decay = np.exp(-(distance**2 + musp**-2) / (4 * spread) - mua * speed * times)
    return speed * decay * depth / (4 * np.pi * spread)
