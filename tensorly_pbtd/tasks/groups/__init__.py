"""Which components differ between groups of samples."""
