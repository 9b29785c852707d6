"""The two exceptions, and the warning that may be filtered by its class."""


class InputError(ValueError):
    """An argument or a file is wrong. The message names the cause."""


class ConvergenceError(RuntimeError):
    """A linear solver could not reach its tolerance."""


class GridWarning(UserWarning):
    """The voxels are too large for these values to be near the diffusion equation's own."""
