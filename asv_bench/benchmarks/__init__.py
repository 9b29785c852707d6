"""fastdot's benchmarks. Every `setup` runs its case once in small, so that no timing includes compilation."""
