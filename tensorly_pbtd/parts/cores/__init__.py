"""Families of the core elements, a file for each, and the priors on their precisions.

It offers ``GaussianCore``, ``NonNegativeCore``, ``PointCore`` and ``precisions.CORE_PRIORS``.
"""
