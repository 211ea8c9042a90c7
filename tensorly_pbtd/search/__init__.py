"""Starts, restarts and moves between structures, all judged by one score.

It offers ``fitting.fit``. The score is in ``score``, and every tuned constant in ``settings``.
"""
