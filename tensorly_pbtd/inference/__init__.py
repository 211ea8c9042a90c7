"""The loop that raises the ELBO for one structure, and what is computed from its optimum.

It offers ``ascent.ascend``, ``gibbs.sample_chains``, ``widening`` and ``scoring.score``.
"""
