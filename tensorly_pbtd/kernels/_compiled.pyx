# cython: language_level=3, wraparound=False, cdivision=True, initializedcheck=False
# cython: auto_pickle=False
"""A whole CP fit, the steps of a sweep over block terms, and a sweep of PARAFAC2, compiled.

For CP, ``cp.py`` is the way in, and ``sweep.pxi`` the place to start reading. Each routine in
``blocks/`` and ``parafac2.pxi`` stands in for one in NumPy, which calls it.

The files below make one extension, so that the compiler can inline across them, and so that an
installation has all of them or none.
"""

cimport cython
from cpython.mem cimport PyMem_Free, PyMem_Malloc
from libc.math cimport INFINITY, M_LN2, fabs, isfinite
from libc.string cimport memcpy

import itertools
import math

import numpy as np

include "linear_algebra.pxi"
include "truncated_normal.pxi"
include "precisions.pxi"
include "records.pxi"
include "contraction.pxi"
include "latent.pxi"
include "rows.pxi"
include "weights.pxi"
include "residuals.pxi"
include "sweep.pxi"
include "ascent.pxi"

include "blocks/products.pxi"
include "blocks/layout.pxi"
include "blocks/contraction.pxi"
include "blocks/gram.pxi"
include "blocks/normaliser.pxi"
include "blocks/frames.pxi"
include "blocks/sparsity.pxi"
include "blocks/descent.pxi"

include "parafac2.pxi"


def truncated_moments(double location):
    """Return the mean, variance and entropy of a positive normal variable, for the tests."""
    cdef Moments moments = find_truncated_moments(location)
    return moments.mean, moments.variance, moments.entropy
