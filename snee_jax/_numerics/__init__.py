"""Tolerances, small linear algebra and the simplex: mathematics only."""
