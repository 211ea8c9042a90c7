"""Threads, memory, backends, precision and warnings: what a fit needs of its process."""
