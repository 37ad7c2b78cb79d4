"""Compiling, the cache on disk, devices, progress, and what depends on JAX's version."""
