"""Pure functions of probability distributions.

It offers moments, divergences and draws of frames, truncated normals and precisions.
"""
