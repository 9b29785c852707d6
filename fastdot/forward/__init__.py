"""The diffusion equation on a grid: the medium as a stencil, optodes as weights, and the full model."""

from fastdot.forward.simulate import assemble, simulate

__all__ = ["assemble", "simulate"]
