"""Linear images from a recording: heads, registration, the inverse and the series."""
