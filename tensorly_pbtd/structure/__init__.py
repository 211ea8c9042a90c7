"""Index bookkeeping for block structures, and small dense algebra on them.

``layout.Structure`` says where each block's columns and core elements lie. ``terms.Terms`` is a
model with given values, and ``gram.GramForm`` finds its inner products without forming the tensor.
``checks`` has the checks of simple arguments.
"""
