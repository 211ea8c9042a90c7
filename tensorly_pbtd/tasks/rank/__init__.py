"""The choice of a rank that can be interpreted, with a probability for each.

``evidence`` gathers what speaks for one rank, and ``ladder`` climbs from rank to rank. ``features``
turns that into numbers, which ``rule`` weighs with the learnt ``coefficients``. ``causes`` names
what may lie behind an extra component, and ``choice`` joins them all.
"""
