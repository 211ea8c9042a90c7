"""Finding the data in a file, with its shape.

It offers ``load_save`` to the top level and the command, and ``finding`` to ``decompositions``.
"""
