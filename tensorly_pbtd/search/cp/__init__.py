"""The search for a CP fit on the compiled kernel, where fits are cheap enough to make many.

``coverage`` decides what runs there. ``starts`` makes starts, ``race`` picks the best of them,
``moves`` improves that one, and ``search`` puts these together and hands the winner to the engine.
"""
