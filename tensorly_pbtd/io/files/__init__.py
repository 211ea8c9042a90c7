"""From the tables and files that people have to one labelled array, with pandas and xarray.

It offers ``sources`` to ``to_tensor``, and ``axes``, ``npy`` and ``sheets``, which need neither.
"""
