# The two steps that need the model entry by entry: the offsets, and an exact squared error.


@cython.final
cdef class Residuals:
    """Passes over the data that compare them with the model, one slice of the first mode at a time.

    Attributes
    ----------
    centred : the data less the offsets, which the rest of the sweep fits
    sum_squares : of ``centred``, with the rows' weights
    offset_error : what the offsets' variances add to the expected squared error
    """

    cdef Problem problem
    cdef Contraction data
    cdef double[:, ::1] scores
    cdef double[:, ::1] predicted
    cdef double[:, ::1] centred
    cdef double sum_squares
    cdef double offset_error

    def __init__(self, Problem problem, Contraction data):
        self.problem = problem
        self.data = data
        self.scores = np.empty((1, data.vectors.shape[0]))
        self.predicted = np.empty((1, data.values.shape[1]))
        self.sum_squares = problem.sum_squares
        if problem.has_offsets:
            self.centred = np.zeros((data.values.shape[0], data.values.shape[1]))
            data.values = self.centred

    cdef inline void predict_slice(self, Posterior q, Py_ssize_t i) noexcept nogil:
        """Write the model of one slice to ``predicted``, each entry times its rows' weights."""
        cdef Py_ssize_t r
        for r in range(self.scores.shape[1]):
            self.scores[0, r] = q.weights[MEAN, r] * self.data.vectors[r, i]
        multiply(take_whole(self.scores), self.data.get_first_design(), take_whole(self.predicted))

    cdef void average_residuals(self, Posterior q) noexcept nogil:
        """Set each offset to the weighted mean of what the model leaves of its entries."""
        cdef const double[:, ::1] values = self.problem.data.values
        cdef const Py_ssize_t[:, ::1] numbers = self.problem.offset_numbers
        cdef const double[::1] fibre_weights = self.problem.fibre_weights
        cdef const double[:, ::1] predicted = self.predicted
        cdef double[::1] offsets = q.offsets
        cdef Py_ssize_t i, j, k
        cdef double row_weight

        for k in range(offsets.shape[0]):
            offsets[k] = 0
        for i in range(values.shape[0]):
            self.predict_slice(q, i)
            row_weight = self.problem.row_weights[i]
            for j in range(values.shape[1]):
                k = numbers[i, j]
                if k >= 0:
                    offsets[k] += row_weight * fibre_weights[j] * values[i, j] - predicted[0, j]
        for k in range(offsets.shape[0]):
            offsets[k] /= max(self.problem.offset_counts[k], TINY)

    cdef void subtract_offsets(self, Posterior q) noexcept nogil:
        """Bring ``centred`` and its sum of squares up to date."""
        cdef const double[:, ::1] values = self.problem.data.values
        cdef const Py_ssize_t[:, ::1] numbers = self.problem.offset_numbers
        cdef const double[::1] fibre_weights = self.problem.fibre_weights
        cdef const double[::1] offsets = q.offsets
        cdef double[:, ::1] centred = self.centred
        cdef Py_ssize_t i, j
        cdef double value, squares

        self.sum_squares = 0
        for i in range(values.shape[0]):
            squares = 0
            for j in range(values.shape[1]):
                if numbers[i, j] >= 0:
                    value = values[i, j] - offsets[numbers[i, j]]
                    centred[i, j] = value
                    squares += fibre_weights[j] * value * value
            self.sum_squares += self.problem.row_weights[i] * squares

    cdef double measure_offset_spread(self, Posterior q) noexcept nogil:
        """Set ``offset_error``, and return the offsets' entropy. Their prior is flat."""
        cdef double entropy = 0
        cdef double count, copies
        cdef Py_ssize_t k

        self.offset_error = 0
        for k in range(q.offsets.shape[0]):
            count = self.problem.offset_counts[k]
            copies = self.problem.offset_copies[k]
            if count > 0:
                self.offset_error += copies / q.noise_precision
                entropy += copies * (NORMAL_ENTROPY - log(q.noise_precision * count / copies) / 2)
        return entropy

    cdef double sum_squared_residuals(self, Posterior q, double energy) noexcept nogil:
        """Return the squared error of a plain problem, with none of an expansion's cancellation.

        ``energy`` is the model's sum of squares. The part of it that the core does not hold has
        left the bases, where the data have nothing that could match it.
        """
        cdef const double[:, ::1] values = self.problem.data.values
        cdef double error = self.problem.outside
        cdef double residual
        cdef Py_ssize_t i, j, mode

        self.data.begin()
        for i in range(values.shape[0]):
            self.predict_slice(q, i)
            for j in range(values.shape[1]):
                residual = values[i, j] - self.predicted[0, j]
                error += residual * residual
                energy -= self.predicted[0, j] * self.predicted[0, j]
        for mode in range(self.problem.order):
            if self.problem.has_basis[mode]:
                return error + max(energy, 0)
        return error
