"""Starts, restarts and moves between structures, all judged by one score.

The way in is ``fitting``: ``find_start`` runs a search, and ``fit`` sweeps from its winner. The
search itself is in ``rounds``, which is the place to start reading. Each round has four steps:

1. ``filling`` and ``compression`` reduce the tensor to a small core.
2. ``starts`` makes candidates on that core, and ``least_squares`` polishes them.
3. ``start_comparison`` picks the best after a few variational sweeps.
4. ``competition`` improves it by the proposals in ``moves``, as judged by ``score``.

``restarts`` challenges the winner with starts on the data themselves. ``sparse`` and ``counts``
adapt the search to sparse tensors, and ``cp`` runs it on the compiled kernel.
"""
