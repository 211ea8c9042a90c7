"""The loop that raises the ELBO for one structure, and what is computed from its optimum.

Start with ``sweep.py``. ``ascent.ascend`` repeats the steps of ``steps.py`` until the ELBO settles.
From its optimum, ``gibbs`` runs chains and ``scoring`` finds the loadings of new slices.
``uncertainty`` and ``response`` widen the error bars, and ``sandwich`` checks them.
"""
