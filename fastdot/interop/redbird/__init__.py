"""A stand-in for Redbird's forward solver. It takes Redbird's `cfg`, and does not need Redbird itself."""

from fastdot.interop.redbird.forward import runforward

__all__ = ["runforward"]
