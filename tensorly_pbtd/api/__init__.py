"""The public functions and classes: they check arguments into one record, and hand back a result.

It offers ``functions``, ``estimators``, ``comparison`` and ``synthetic`` to the top level.
"""
