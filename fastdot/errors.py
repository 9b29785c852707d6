"""The two exceptions."""


class InputError(ValueError):
    """An argument or a file is wrong. The message names the cause."""


class ConvergenceError(RuntimeError):
    """A linear solver could not reach its tolerance."""
