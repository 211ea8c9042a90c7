"""The only code that touches the tensor, be it dense, masked or chunked.

It offers ``reading.read``, and ``tensor.Data``, whose passes run on any ``sources.Source``.
"""
