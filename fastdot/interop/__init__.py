"""Adapters for other packages: `fastdot.interop.pymor` and `fastdot.interop.redbird`."""
