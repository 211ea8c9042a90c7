"""Several CP models that share the scores of their samples: ``pcoupled``.

Each data set is first fitted alone, as a block-term model. ``sharing`` then finds which components
they have in common, and ``sweep`` fits them together.
"""
