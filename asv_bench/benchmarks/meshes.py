"""From a mesh to a medium, and Redbird's reconstruction on our solver."""

import copy
import sys
import tracemalloc
from pathlib import Path
from time import perf_counter

import numpy as np

import fastdot as fd
from fastdot.interop.redbird import runforward

from .common import _Board, peer, sized

sys.path.append(str(Path(__file__).parents[2] / "tests"))

from redbird_data import box_mesh, reconstruction


def rounded_box(elements):
    """A lattice with cells of 1.5 mm that is bent into a ball, with its values at the nodes and two labels."""
    side = 1.5 * round((elements / 6) ** (1 / 3))
    nodes, corners = box_mesh((side,) * 3, 1.5)
    nodes -= side / 2
    radii = abs(nodes).max(axis=1)
    nodes *= (radii / np.maximum(np.linalg.norm(nodes, axis=1), 1e-9))[:, None]
    return nodes, corners - 1, 0.01 + 1e-4 * radii, 1 + 1e-2 * radii, 1.37, 1 + (radii < side / 3)


class MeshToMedium:
    """All of it, from the arrays. The voxels are of 1 mm, so that they grow in number with the elements."""

    params, param_names, timeout = sized([250_000, 2_000_000], [10_000]), ["elements"], 300

    def setup(self, elements):
        self.arrays = rounded_box(elements)
        fd.Mesh(*rounded_box(10_000)).medium(1.0)

    def time_medium(self, elements):
        fd.Mesh(*self.arrays).medium(1.0)

    def track_bytes_for_each_element(self, elements):
        tracemalloc.start()
        self.time_medium(elements)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak / len(self.arrays[1])


class RedbirdsReconstruction(_Board):
    """The job of Redbird's demo: 25 + 25 optodes on a slab of 120 × 120 × 60 mm, steady light, five steps.

    Its mesher is a download, so the meshes are lattices of about the demo's size. Each solver makes its own data.
    """

    params = [["times as fast", "our seconds", "our seconds in runforward", "correlation", "ratio of the peaks"]]

    def setup_cache(self):
        try:
            redbird = peer("pypardiso") and peer("redbirdpy")
        except NotImplementedError:
            return {}
        own, inside = redbird.runforward, []

        def ours(*arguments, **options):
            start, answer = perf_counter(), runforward(*arguments, **options)
            inside.append(perf_counter() - start)
            return answer

        def job(solver, cfg, recon, true, pairs):
            redbird.recon.runforward, (cfg, recon), start = solver, copy.deepcopy((cfg, recon)), perf_counter()
            found = redbird.run(cfg, recon, solver(true)[0], pairs, lambda_=1e-4, report=False)[0]
            return perf_counter() - start, found["prop"][:, 0] - 0.008

        small = reconstruction(redbird, (24, 24, 12), 3, (2, 2))
        large = sized(None, small) or reconstruction(redbird, (120, 120, 60), 3, (5, 5))
        runs = [job(solver, *case) for case in (small, large) for solver in (ours, own)]
        (time, image), (their_time, theirs) = runs[2:]
        found = their_time / time, time, sum(inside[len(inside) // 2 :]), np.corrcoef(image, theirs)[0, 1]
        return dict(zip(self.params[0], (*found, image.max() / theirs.max()), strict=True))
