# A precision with a Gamma prior, which some normal values share: the noise's, or a weight's.


cdef struct PrecisionPrior:
    double rate
    double posterior_shape
    double log_normaliser  # the terms of the ELBO that depend on nothing that is fitted


cdef PrecisionPrior make_precision_prior(double shape, double rate, double count):
    """Return the prior with this shape and rate, on the precision of ``count`` values."""
    cdef double posterior_shape = shape + count / 2
    cdef double log_normaliser = (
        shape * log(rate)
        - math.lgamma(shape)
        + math.lgamma(posterior_shape)
        - count / 2 * LOG_TWO_PI
    )
    return PrecisionPrior(rate, posterior_shape, log_normaliser)


cdef inline double expect_precision(PrecisionPrior prior, double squares) noexcept nogil:
    """Return the posterior mean of the precision, given the values' expected sum of squares."""
    return prior.posterior_shape / (prior.rate + squares / 2)


cdef inline double integrate_precision(PrecisionPrior prior, double squares) noexcept nogil:
    """Return the ELBO's terms for the values and their precision.

    Under the best posterior of the precision, they add up to the integral over it.
    """
    return prior.log_normaliser - prior.posterior_shape * log(prior.rate + squares / 2)
