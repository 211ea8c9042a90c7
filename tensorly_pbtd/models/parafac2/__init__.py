"""PARAFAC2, which is CP with profiles that may shift from run to run: ``pparafac2``.

``least_squares`` finds a start, ``variational`` sweeps from it, and ``recording`` makes the record
that a result keeps.
"""
