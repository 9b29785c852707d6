"""Linear algebra on a symmetric 5- or 7-point stencil. Nothing here knows optics."""
