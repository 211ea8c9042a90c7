"""Finding the data in a file, with its shape and labels.

It offers ``load_save`` to the top level and the command, and the others to ``decompositions``.
"""
