"""Which problems are convex, by proof."""
