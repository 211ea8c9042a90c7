"""Index bookkeeping for block structures, and small dense algebra on them.

It offers ``layout.Structure``, ``terms.Terms``, ``coupling.Coupling`` and checks of arguments.
"""
