"""A costly model's values near one of its responses, from that response's fields and with no solve.

It is exact to first order in the change. Most of what misleads a step is the level set's own curvature, which it has
in full.
"""

import numpy as np

from fastdot.forward.model import Response
from fastdot.forward.sites import Change
from fastdot.solvers.threads import chunks, thread_map, thread_sum

_CHUNK = 2048


def foreseen(response: Response, known: Change, change: Change) -> Response | None:
    """Rytov's approximation at `change`, from the response to the `known` one; if that holds the fields for it."""
    sites, places = np.unique(np.r_[change.sites, known.sites], return_inverse=True)
    steps = np.bincount(places, np.r_[change.values, -known.values], len(sites))
    if not response.holds(sites):
        return None
    if not steps.any():
        return response
    read, steps = response.fields(sites[steps != 0]), steps[steps != 0, None].astype(np.float32)
    sums = thread_sum(lambda run: [z.T @ (steps[run] * y) for z, y in read(run)], chunks(len(steps), _CHUNK))

    def moved(k: int) -> np.ndarray:
        values = response.values[k]
        logs = -sums[k] / np.where(values == 0, np.inf, values)
        return np.asarray(values * np.exp(logs.real.clip(-30, 30) + 1j * logs.imag))

    return Response(np.array(thread_map(moved, range(len(sums)))), response.fields, response.holds)
