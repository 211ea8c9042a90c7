"""Starting points: compression, block splitting and least squares."""
