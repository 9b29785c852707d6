"""The search: every nuisance is always there, and one evidence decides. Read `loop.py` first."""
