"""The diffusion equation as a model that pyMOR's reductors accept."""

from fastdot.interop.pymor.model import lti_model

__all__ = ["lti_model"]
