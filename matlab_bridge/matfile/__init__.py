"""Bytes to MATLAB values and back. It knows nothing of tensors.

It offers ``files.open_mat`` and ``write.write``, with their ``nodes``, ``values`` and ``errors``.
"""
