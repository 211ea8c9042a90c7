"""The ``pbtd`` command. Numerical libraries are imported only once there is work to do.

It offers ``command.main`` to the console script.
"""
