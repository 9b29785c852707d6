"""The values that describe a problem. Each checks its arguments, so that inner code can trust them."""

from fastdot.problem.curves import Curves
from fastdot.problem.grid import Grid
from fastdot.problem.measurements import Measurements
from fastdot.problem.medium import Medium
from fastdot.problem.mesh import Mesh
from fastdot.problem.probe import Probe
from fastdot.problem.recording import Recording

__all__ = ["Curves", "Grid", "Measurements", "Medium", "Mesh", "Probe", "Recording"]
