# The moments of a normal distribution that is cut off at zero.
#
# They all follow from the hazard h(c) = density(c) / tail(c) of the standard normal at the cut c.
# Calling erfc, exp and log for each entry of a factor would take most of a sweep. So h is
# tabulated, and a Taylor series bridges the gaps, with its derivatives from h' = h (h - c).

from libc.math cimport M_PI, erfc, exp, log, sqrt

cdef enum:
    # Below this cut the truncation removes less than 1e-15 of the mass.
    LOWEST_CUT = -8
    # Above it the direct formulas cancel, and a continued fraction converges quickly.
    HIGHEST_CUT = 12
    # With this many nodes for each standard deviation, the series is right to about 1e-13.
    NODES_PER_UNIT = 128
    N_NODES = 2561  # one more than the product of the span and that density
    # The depth at which the continued fraction is right to rounding beyond the table.
    FRACTION_DEPTH = 10

cdef double LOG_TWO_PI = log(2 * M_PI)
cdef double NORMAL_ENTROPY = (LOG_TWO_PI + 1) / 2
cdef double[N_NODES] HAZARDS
cdef double[N_NODES] LOG_TAILS


cdef struct Moments:
    double mean
    double variance
    double entropy


cdef void tabulate_hazards() noexcept nogil:
    """Fill in the hazard and the logarithm of the tail at each node."""
    cdef Py_ssize_t node
    cdef double cut, tail
    for node in range(N_NODES):
        cut = LOWEST_CUT + node / <double> NODES_PER_UNIT
        tail = erfc(cut / sqrt(2.0)) / 2
        HAZARDS[node] = exp(-cut * cut / 2) / sqrt(2 * M_PI) / tail
        LOG_TAILS[node] = log(tail)


tabulate_hazards()


cdef inline Moments interpolate_moments(double cut) noexcept nogil:
    """Return the moments for a cut within the table."""
    cdef Py_ssize_t node = <Py_ssize_t> ((cut - LOWEST_CUT) * NODES_PER_UNIT + 0.5)
    cdef double at = LOWEST_CUT + node * (1.0 / NODES_PER_UNIT)
    cdef double gap = cut - at

    # The Taylor coefficients of the hazard. Its integral is minus the logarithm of the tail.
    cdef double h0 = HAZARDS[node]
    cdef double slope = 2 * h0 - at
    cdef double h1 = h0 * (h0 - at)
    cdef double h2 = (h1 * slope - h0) * 0.5
    cdef double h3 = (h2 * slope + h1 * (h1 - 1)) * (1.0 / 3)
    cdef double h4 = (h3 * slope + h2 * (2 * h1 - 1)) * 0.25
    cdef double hazard = h0 + gap * (h1 + gap * (h2 + gap * (h3 + gap * h4)))
    cdef double integral = gap * (h0 + gap * (h1 * 0.5 + gap * (h2 * (1.0 / 3) + gap * h3 * 0.25)))

    cdef double mean = hazard - cut
    cdef double entropy = NORMAL_ENTROPY + cut * hazard * 0.5 + LOG_TAILS[node] - integral
    return Moments(mean, 1 - hazard * mean, entropy)


cdef inline Moments expand_moments(double cut) noexcept nogil:
    """Return the moments for a cut far out in the tail, from Laplace's continued fraction."""
    cdef double numerator = 0
    cdef double denominator = 1
    cdef double reciprocal = 1 / cut
    cdef double earlier
    cdef int k

    # The fraction k / (cut + the rest), as a ratio so that no level needs a division.
    for k in range(FRACTION_DEPTH, 1, -1):
        earlier = numerator
        numerator = k * reciprocal * denominator
        denominator += reciprocal * earlier
    cdef double rest = numerator / denominator
    cdef double mean = 1 / (cut + rest)
    return Moments(mean, mean * (rest - mean), (1 + cut * mean) * 0.5 - log(cut + mean))


cdef inline Moments find_truncated_moments(double location) noexcept nogil:
    """Return the moments of a normal variable of unit variance, given that it is positive."""
    cdef double cut = -location
    if cut > HIGHEST_CUT:
        return expand_moments(cut)
    if cut > LOWEST_CUT:
        return interpolate_moments(cut)
    return Moments(location, 1, NORMAL_ENTROPY)  # NaN ends here too, and never indexes the table
