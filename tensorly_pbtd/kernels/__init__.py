"""Compiled routines on plain arrays. They know nothing of the layers above.

``problem.CPProblem`` describes a tensor, and ``cp.fit_cp`` fits it in one compiled call. The
extension is optional, and ``tensorly_pbtd.extension`` says whether it is there.
"""
