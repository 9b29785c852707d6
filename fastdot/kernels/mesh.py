"""From a mesh of tetrahedra to voxels. Points have one row of three coordinates, and indices start at 0."""

import numpy as np

from fastdot.kernels.jit import kernel

Vector = tuple[float, float, float]
Span = tuple[int, int]

_SAMPLES = 3  # along each axis of a voxel; odd, so that its centre is one of them
_EDGE = 1e-9  # rounding must not let a sample fall between two elements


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
def total_volume(points: np.ndarray, elements: np.ndarray) -> float:
    total = 0.0
    for e in range(len(elements)):
        a, b, c, d = points[elements[e, 0]], points[elements[e, 1]], points[elements[e, 2]], points[elements[e, 3]]
        total += abs(_dot(_between(a, b), _cross(_between(a, c), _between(a, d))))
    return total / 6


@kernel
def unshared_faces(elements: np.ndarray, count: int) -> np.ndarray:
    """Mark [e, k] if no other element has e's face opposite its corner k. Rows of `elements` ascend below `count`."""
    head, link = np.full(count, -1), np.empty(elements.size, np.int64)  # unpaired faces, listed by lowest corner
    keys, unshared = np.empty(elements.size, np.int64), np.ones(elements.size, np.bool_)
    for face in range(elements.size):
        e, k = face // 4, face % 4
        lowest = elements[e, int(k < 1)]
        keys[face] = elements[e, 1 + int(k < 2)] * count + elements[e, 2 + int(k < 3)]
        other = head[lowest]
        while other >= 0 and keys[other] != keys[face]:
            other = link[other]
        if other >= 0:
            unshared[face] = unshared[other] = False
        else:
            link[face], head[lowest] = head[lowest], face
    return unshared.reshape(-1, 4)


@kernel
def sample_elements(
    sums: np.ndarray,
    inside: np.ndarray,
    points: np.ndarray,
    elements: np.ndarray,
    table: np.ndarray,
    rows: np.ndarray,
) -> None:
    """Add to sums[x, y, z] a function's values at each voxel's samples, and mark the centres `inside` the mesh.

    The function is linear in each element e, with the values table[rows[e, k]] at corner k. `points` are in voxels.
    """
    step, middle = 1 / _SAMPLES, _SAMPLES // 2
    for e in range(len(elements)):
        corners = elements[e]
        a = points[corners[0]]
        u, v, w = _between(a, points[corners[1]]), _between(a, points[corners[2]]), _between(a, points[corners[3]])
        across_u, across_v, across_w = _cross(v, w), _cross(w, u), _cross(u, v)
        volume = _dot(u, across_u)
        if volume == 0:
            continue
        scale = 1 / volume
        along_y = _span(points, corners, 1, _EDGE, step, _SAMPLES * inside.shape[1])
        along_z = _span(points, corners, 2, _EDGE, step, _SAMPLES * inside.shape[2])
        for i in range(*_span(points, corners, 0, _EDGE, step, _SAMPLES * inside.shape[0])):
            for j in range(*along_y):
                for k in range(*along_z):
                    p = ((i + 0.5) * step - a[0], (j + 0.5) * step - a[1], (k + 0.5) * step - a[2])
                    s, t, r = scale * _dot(p, across_u), scale * _dot(p, across_v), scale * _dot(p, across_w)
                    if min(s, t, r, 1 - s - t - r) < -_EDGE:
                        continue
                    x, y, z = i // _SAMPLES, j // _SAMPLES, k // _SAMPLES
                    if i % _SAMPLES == middle and j % _SAMPLES == middle and k % _SAMPLES == middle:
                        inside[x, y, z] = True
                    for column in range(table.shape[1]):
                        first = table[rows[e, 0], column]
                        sums[x, y, z, column] += (
                            first
                            + s * (table[rows[e, 1], column] - first)
                            + t * (table[rows[e, 2], column] - first)
                            + r * (table[rows[e, 3], column] - first)
                        )


@kernel
def _to_segment(p: Vector, edge: Vector) -> float:
    """The squared distance from p to the segment from 0 to `edge`."""
    share = min(max(_dot(p, edge) / _dot(edge, edge), 0.0), 1.0)
    gap = (p[0] - share * edge[0], p[1] - share * edge[1], p[2] - share * edge[2])
    return _dot(gap, gap)


@kernel
def lower_to_triangles(
    squared: np.ndarray, points: np.ndarray, triangles: np.ndarray, spacing: np.ndarray, reach: float
) -> None:
    """Lower each voxel to its centre's squared distance from any triangle within `reach`. The grid starts at 0."""
    for corners in triangles:
        a, b, c = points[corners[0]], points[corners[1]], points[corners[2]]
        ab, ac, bc = _between(a, b), _between(a, c), _between(b, c)
        normal = _cross(ab, ac)
        size = _dot(normal, normal)
        if size == 0:
            continue
        toward_b, toward_c = _cross(ac, normal), _cross(normal, ab)
        along_y = _span(points, corners, 1, reach, spacing[1], squared.shape[1])
        along_z = _span(points, corners, 2, reach, spacing[2], squared.shape[2])
        for i in range(*_span(points, corners, 0, reach, spacing[0], squared.shape[0])):
            for j in range(*along_y):
                for k in range(*along_z):
                    p = ((i + 0.5) * spacing[0] - a[0], (j + 0.5) * spacing[1] - a[1], (k + 0.5) * spacing[2] - a[2])
                    gap = _dot(p, normal) ** 2 / size
                    if gap >= squared[i, j, k]:
                        continue
                    s, t = _dot(p, toward_b), _dot(p, toward_c)
                    if min(s, t, size - s - t) < 0:  # the foot of the perpendicular misses the triangle
                        from_b = (p[0] - ab[0], p[1] - ab[1], p[2] - ab[2])
                        gap = min(_to_segment(p, ab), _to_segment(p, ac), _to_segment(from_b, bc))
                    squared[i, j, k] = min(squared[i, j, k], gap)
