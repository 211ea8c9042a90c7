"""How the data scatter about the model, a file for each likelihood.

It offers the protocol ``likelihood.Likelihood``, and ``registry``, which finds one by its name.
"""
