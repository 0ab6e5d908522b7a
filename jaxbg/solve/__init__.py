"""Stiff solvers, sparse linear algebra and derivative rules. Nothing here knows any biology."""
