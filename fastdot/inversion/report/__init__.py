"""The report: the check by fresh solves, the intervals, the verdict and the result."""
