# cython: language_level=3, wraparound=False, cdivision=True, initializedcheck=False
# cython: auto_pickle=False
"""A whole CP fit, compiled. ``cp.py`` is the way in, and ``sweep.pxi`` the place to start reading.

The files below make one extension, so that the compiler can inline across them, and so that an
installation has all of them or none.
"""

cimport cython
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


def truncated_moments(double location):
    """Return the mean, variance and entropy of a positive normal variable, for the tests."""
    cdef Moments moments = find_truncated_moments(location)
    return moments.mean, moments.variance, moments.entropy
