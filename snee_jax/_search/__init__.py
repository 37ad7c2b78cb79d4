"""The search over weights."""
