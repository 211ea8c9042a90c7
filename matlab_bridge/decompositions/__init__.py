"""Decompositions in a file: the toolboxes' layouts, and our own struct.

It offers ``load_save`` to the top level, and ``finding`` to the command.
"""
