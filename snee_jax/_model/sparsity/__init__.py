"""Where the derivatives have entries, and how to compute just those."""
