# Missing entries as unknowns, which is how the engine treats them when a factor is orthonormal.
#
# The model's mean then meets only the observed entries, but its variance counts at all of them. So
# the mask is contracted with the means alone, and the variance comes from complete Gram matrices.


@cython.final
cdef class ModelVariance:
    """The model's variance over all entries, as a quadratic form in one factor or in the weights.

    Attributes
    ----------
    grams : (order, pairs of components), the Gram matrices of the factors' means
    spreads : like ``grams``, what the factors' variances add to them
    whole : (rank, rank), the product of the expected Gram matrices, as ``multiply_grams`` left it
    excess : (rank, rank), the part of ``whole`` that the means alone do not give
    """

    cdef double[:, ::1] grams
    cdef double[:, ::1] spreads
    cdef double[:, ::1] whole
    cdef double[:, ::1] excess

    def __init__(self, Py_ssize_t order, Py_ssize_t rank):
        self.grams = np.empty((order, rank * (rank + 1) // 2))
        self.spreads = np.empty((order, rank * (rank + 1) // 2))
        self.whole = np.empty((rank, rank))
        self.excess = np.empty((rank, rank))

    cdef void take_spreads(
        self, Posterior q, Contraction mask, Py_ssize_t mode
    ) noexcept nogil:
        """Sum one mode's moments over its patterns. The mask's vectors are those of the means."""
        cdef Py_ssize_t pair, pattern
        for pair in range(self.grams.shape[1]):
            self.grams[mode, pair] = 0
            self.spreads[mode, pair] = 0
            for pattern in range(mask.starts[mode], mask.starts[mode + 1]):
                self.grams[mode, pair] += mask.vectors[pair, pattern]
                self.spreads[mode, pair] += q.spreads[pair, pattern]

    cdef void multiply_grams(self, Py_ssize_t skipped) noexcept nogil:
        """Fill in ``whole`` and ``excess`` from all modes but one, or from all if that is -1."""
        cdef Py_ssize_t r, s, pair, mode
        cdef double of_means, excess, gram, spread

        for r in range(self.whole.shape[0]):
            for s in range(self.whole.shape[0]):
                pair = number_pair(r, s)
                of_means = 1
                excess = 0  # built up term by term, since a difference would cancel
                for mode in range(self.grams.shape[0]):
                    if mode != skipped:
                        gram = self.grams[mode, pair]
                        spread = self.spreads[mode, pair]
                        excess = excess * (gram + spread) + of_means * spread
                        of_means *= gram
                self.whole[r, s] = of_means + excess
                self.excess[r, s] = excess

    cdef void weigh_for_rows(self, Posterior q) noexcept nogil:
        """Multiply ``whole`` and ``excess`` by the weights and the noise, as in a row's H."""
        cdef Py_ssize_t r, s
        cdef double product, of_variance

        for r in range(self.whole.shape[0]):
            for s in range(self.whole.shape[0]):
                product = q.weights[MEAN, r] * q.weights[MEAN, s]
                of_variance = q.weights[VARIANCE, r] * self.whole[r, s] if s == r else 0
                self.whole[r, s] = q.noise_precision * (product * self.whole[r, s] + of_variance)
                self.excess[r, s] = q.noise_precision * (product * self.excess[r, s] + of_variance)
