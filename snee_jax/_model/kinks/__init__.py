"""Where a graph is not smooth, and its restatement as a family of smooth pieces."""
