"""From a mesh to voxels. Points have rows of three coordinates, and indices start at 0.

An element is a tetrahedron, or a triangle in the plane of the voxels' centres. The surface is of triangles or segments.
"""

import numpy as np

from fastdot.kernels.jit import kernel

Vector = tuple[float, float, float]
Span = tuple[int, int]

SAMPLES = 3  # along each axis of a voxel; odd, so that its centre is one of them
_NUDGE = (1.0e-8, 1.41421356e-8, 1.73205081e-8)  # voxels: a sample on a face counts for the element on this side of it


@kernel
def _between(start: np.ndarray, end: np.ndarray) -> Vector:
    return end[0] - start[0], end[1] - start[1], end[2] - start[2]


@kernel
def _dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@kernel
def _cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@kernel
def _span(points: np.ndarray, corners: np.ndarray, axis: int, margin: float, step: float, count: int) -> Span:
    """The start and stop of the i below `count` for which (i + ½)·step is within `margin` of the corners' extent."""
    low, high = np.inf, -np.inf
    for corner in corners:
        low, high = min(low, points[corner, axis]), max(high, points[corner, axis])
    first, last = np.ceil((low - margin) / step - 0.5), np.floor((high + margin) / step - 0.5)
    return max(int(first), 0), min(int(last) + 1, count)


@kernel
def _edges(points: np.ndarray, corners: np.ndarray) -> tuple[Vector, Vector, Vector]:
    """Those from the first corner. A triangle's third stands upright."""
    a = points[corners[0]]
    third = _between(a, points[corners[3]]) if len(corners) > 3 else (0.0, 0.0, 1.0)
    return _between(a, points[corners[1]]), _between(a, points[corners[2]]), third


@kernel
def volumes(points: np.ndarray, elements: np.ndarray) -> np.ndarray:
    out = np.empty(len(elements))
    for e in range(len(elements)):
        u, v, w = _edges(points, elements[e])
        out[e] = abs(_dot(u, _cross(v, w))) / (6 if elements.shape[1] > 3 else 2)
    return out


@kernel
def unshared_faces(elements: np.ndarray, count: int) -> np.ndarray:
    """Mark [e, k] if no other element has e's face opposite its corner k. Rows of `elements` ascend below `count`."""
    width = elements.shape[1]
    head, link = np.full(count, -1), np.empty(elements.size, np.int64)  # faces that came first, by lowest corner
    keys, unshared, corners = np.empty(elements.size, np.int64), np.ones(elements.size, np.bool_), elements.ravel()
    for e in range(len(elements)):
        for k in range(width):
            face, lowest = e * width + k, elements[e, int(k < 1)]
            keys[face] = elements[e, 1 + int(k < 2)] * count + (elements[e, 2 + int(k < 3)] if width > 3 else 0)
            other = head[lowest]
            while other >= 0 and keys[other] != keys[face]:
                other = link[other]
            if other < 0:
                link[face], head[lowest] = head[lowest], face
            else:  # an element that is listed twice is no neighbour of itself
                unshared[face] = False
                unshared[other] &= corners[other] == corners[face]
    return unshared.reshape(-1, width)


@kernel
def _voxel_spans(points: np.ndarray, corners: np.ndarray, shape: tuple[int, ...]) -> tuple[Span, Span, Span]:
    """The voxels that have samples within an element's extent."""
    reach = 0.5 - 0.5 / SAMPLES + 1e-7
    return (
        _span(points, corners, 0, reach, 1.0, shape[0]),
        _span(points, corners, 1, reach, 1.0, shape[1]),
        _span(points, corners, 2, reach, 1.0, shape[2]),
    )


@kernel
def overlaps(
    points: np.ndarray, elements: np.ndarray, shape: tuple[int, ...], inside: np.ndarray, offsets: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each element and each voxel with samples in it: the voxel, the element, and each corner's share of those.

    The voxels whose centres lie in an element are marked `inside`. `points` are in voxels, and `offsets[axis, sample]`
    are from a voxel's centre.
    """
    room, width, count = 0, elements.shape[1], 0
    for corners in elements:
        along_x, along_y, along_z = _voxel_spans(points, corners, shape)
        room += len(range(*along_x)) * len(range(*along_y)) * len(range(*along_z))
    voxels, owners, shares = np.empty(room, np.int32), np.empty(room, np.int32), np.empty((room, width))
    rises, samples = np.empty((3, offsets.shape[1])), offsets.shape[1]
    nudge = _NUDGE[0], _NUDGE[1], _NUDGE[2] * (width > 3)
    for e in range(len(elements)):
        a, (u, v, w) = points[elements[e, 0]], _edges(points, elements[e])
        across = _cross(v, w), _cross(w, u), _cross(u, v)
        scale = 1 / _dot(u, across[0])
        if not abs(scale) < 1e12:
            continue
        for axis in range(3):
            for k in range(samples):
                rises[axis, k] = scale * _dot((offsets[0, k], offsets[1, k], offsets[2, k]), across[axis])
        ds, dt, dr = scale * _dot(nudge, across[0]), scale * _dot(nudge, across[1]), scale * _dot(nudge, across[2])
        along_x, along_y, along_z = _voxel_spans(points, elements[e], shape)
        for x in range(*along_x):
            for y in range(*along_y):
                for z in range(*along_z):
                    p = (x + 0.5 - a[0], y + 0.5 - a[1], z + 0.5 - a[2])
                    s0, t0, r0 = scale * _dot(p, across[0]), scale * _dot(p, across[1]), scale * _dot(p, across[2])
                    hits, second, third, fourth = 0.0, 0.0, 0.0, 0.0
                    for k in range(samples):
                        s, t, r = s0 + rises[0, k], t0 + rises[1, k], r0 + rises[2, k]
                        hit = 1.0 * ((s > -ds) & (t > -dt) & (r >= -dr) & (s + t + r < 1 - ds - dt - dr))
                        hits, second, third, fourth = hits + hit, second + hit * s, third + hit * t, fourth + hit * r
                    if not hits:
                        continue
                    voxels[count], owners[count] = (x * shape[1] + y) * shape[2] + z, e
                    shares[count, width - 1] = fourth
                    shares[count, 0], shares[count, 1], shares[count, 2] = hits - second - third - fourth, second, third
                    if s0 > -ds and t0 > -dt and r0 >= -dr and s0 + t0 + r0 < 1 - ds - dt - dr:
                        inside[voxels[count]] = True
                    count += 1
    return voxels[:count].copy(), owners[:count].copy(), shares[:count].copy()


@kernel
def add_values(
    sums: np.ndarray, voxels: np.ndarray, owners: np.ndarray, shares: np.ndarray, rows: np.ndarray, table: np.ndarray
) -> None:
    """Add to sums[voxel] the overlaps' shares of a function that has the values table[rows[e, k]] at corner k of e."""
    for i in range(len(voxels)):
        for column in range(table.shape[1]):
            total = 0.0
            for k in range(shares.shape[1]):
                total += shares[i, k] * table[rows[owners[i], k], column]
            sums[voxels[i], column] += total


@kernel
def _to_segment(p: Vector, edge: Vector) -> float:
    """The squared distance from p to the segment from 0 to `edge`."""
    share = min(max(_dot(p, edge) / max(_dot(edge, edge), 1e-300), 0.0), 1.0)
    gap = (p[0] - share * edge[0], p[1] - share * edge[1], p[2] - share * edge[2])
    return _dot(gap, gap)


@kernel
def lower_to_faces(
    squared: np.ndarray, points: np.ndarray, faces: np.ndarray, spacing: np.ndarray, reach: float
) -> None:
    """Lower each voxel to its centre's squared distance from any face within `reach`. The grid starts at 0."""
    for corners in faces:
        a, b, c = points[corners[0]], points[corners[1]], points[corners[-1]]
        ab, ac, bc = _between(a, b), _between(a, c), _between(b, c)
        normal = _cross(ab, ac)
        size = _dot(normal, normal)
        toward_b, toward_c = _cross(ac, normal), _cross(normal, ab)
        along_y = _span(points, corners, 1, reach, spacing[1], squared.shape[1])
        along_z = _span(points, corners, 2, reach, spacing[2], squared.shape[2])
        for i in range(*_span(points, corners, 0, reach, spacing[0], squared.shape[0])):
            for j in range(*along_y):
                for k in range(*along_z):
                    p = ((i + 0.5) * spacing[0] - a[0], (j + 0.5) * spacing[1] - a[1], (k + 0.5) * spacing[2] - a[2])
                    gap = _dot(p, normal) ** 2 / size if size else 0.0
                    if gap >= squared[i, j, k]:
                        continue
                    s, t = _dot(p, toward_b), _dot(p, toward_c)
                    if min(s, t, size - s - t) <= 0:  # the foot of the perpendicular misses the triangle
                        from_b = (p[0] - ab[0], p[1] - ab[1], p[2] - ab[2])
                        gap = min(_to_segment(p, ab), _to_segment(p, ac), _to_segment(from_b, bc))
                    squared[i, j, k] = min(squared[i, j, k], gap)
