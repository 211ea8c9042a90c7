"""Amounts from a fit of standards and unknowns together.

The samples lie along the first mode. ``responses`` says how much of each component a sample holds,
``analytes`` turns that into amounts, and ``standards`` judges a fit and makes the result.
"""
