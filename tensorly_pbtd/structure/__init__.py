"""Index bookkeeping for block structures, and small dense algebra on them.

It offers ``layout.Structure``, ``terms.Terms``, ``gram_form.GramForm`` and checks of arguments.
"""
