"""Block terms, with CP and Tucker as special cases: ``pbtd``, ``pcp``, ``ptucker`` and ``btd``.

A call becomes a ``Request``. ``building`` turns that into a model, ``preparation`` finds a start,
``fitting`` sweeps from it, and ``recording`` makes the record that a result keeps.
"""
