"""What takes many fits, written once for every model.

The bootstrap, the halves and the choice of rank know a model only as a ``models.problem.Problem``.
"""
