"""This is the only code that touches the tensor, be it dense, masked, chunked or sparse.

``measuring.measure`` turns an array into ``tensor.Data``, which is what the engine sees. Four words
recur:

- A *tile* is a rectangular piece of the tensor (``tiles.py``).
- A *source* hands out the tiles, from memory or from Dask's workers (``sources.py``).
- A *kernel* is a function from one tile to a list of arrays.
- A *pass* applies a kernel to every tile, and adds up the results.

The *source's units* are those of the stored values. The *engine's units* are those divided by
``Data.scale``, which is usually their root mean square.
"""
