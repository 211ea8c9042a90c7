"""The choice of a rank that can be interpreted.

``evidence`` gathers what speaks for one rank, ``ladder`` climbs from rank to rank, ``rule`` weighs
the evidence, and ``choice`` joins the three.
"""
