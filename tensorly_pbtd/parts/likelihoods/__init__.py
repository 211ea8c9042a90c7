"""How the data scatter about the model, a file for each likelihood.

It offers the protocol ``likelihood.SquaredError``, and ``registry``, which finds one by its name.
"""
