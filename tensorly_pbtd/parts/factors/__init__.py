"""Priors on one mode's factor, a file for each family.

It offers the protocol ``family.Family``, and ``registry``, which finds a family by its name.
"""
