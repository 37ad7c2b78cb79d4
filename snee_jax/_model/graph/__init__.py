"""The user's functions as graphs: tracing them, and reading them."""
