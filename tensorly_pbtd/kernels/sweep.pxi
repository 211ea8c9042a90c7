# One sweep over a CP model: the same coordinate ascent as ``inference/sweep.py``.

# An expanded squared error is a difference of sums as large as the components' energy. This share
# of that energy is added to it, so that no fit can gain by rounding. It is therefore also the least
# noise variance that a variational sweep resolves, relative to the data's mean square.
cdef double RESOLUTION = 1e-12
# Below this share of the data's sum of squares, least squares sums the residuals themselves.
cdef double LEAST_EXPANDED = 1e-8


@cython.final
cdef class Sweep:
    """The steps of a sweep, for one problem and rank.

    Attributes
    ----------
    data : contracts the data with the weighted factors, in the coordinates of the core
    mask : contracts the mask with the factors' second moments, summed over each pattern's rows
    variance : the model's variance over all entries, if the holes are latent
    squared_lengths : (order, rank), the expected squared length of each column
    """

    cdef Problem problem
    cdef Py_ssize_t rank
    cdef bint is_variational
    cdef bint has_latent_holes
    cdef ModelVariance variance
    cdef Contraction data
    cdef Contraction mask
    cdef RowUpdates rows
    cdef WeightUpdates weights
    cdef Residuals residuals
    cdef double[:, ::1] gram
    cdef double[:, ::1] squared_lengths

    def __init__(self, Problem problem, Py_ssize_t rank, bint is_variational):
        self.problem = problem
        self.rank = rank
        self.is_variational = is_variational
        self.data = Contraction(problem.data, rank)
        self.mask = Contraction(problem.mask, rank * (rank + 1) // 2)
        self.rows = RowUpdates(problem, rank)
        self.has_latent_holes = is_variational and problem.has_latent_holes
        if self.has_latent_holes:
            self.variance = ModelVariance(problem.order, rank)
            self.rows.spread_quadratic = self.variance.whole
        self.weights = WeightUpdates(problem, rank)
        self.residuals = Residuals(problem, self.data)
        self.gram = np.empty((rank, rank))
        self.squared_lengths = np.empty((problem.order, rank))

    cdef void run(self, Posterior q) noexcept nogil:
        """Update the offsets, the factors, the weights and the noise, and evaluate the ELBO."""
        cdef double bound = 0
        cdef Py_ssize_t mode

        for mode in range(1, self.problem.order):
            self.load_factor(q, mode)
        self.data.begin()
        self.mask.begin()
        if self.problem.has_offsets:
            bound += self.update_offsets(q)

        for mode in range(self.problem.order):
            self.data.gather(mode)
            self.mask.gather(mode)
            bound += self.update_factor(q, mode)
            self.load_factor(q, mode)
            self.data.contract(mode)
            self.mask.contract(mode)

        bound += self.update_weights(q)
        q.squared_error = self.measure_squared_error(q)
        if self.is_variational:
            q.elbo = bound + self.measure_factor_priors() + self.update_noise(q)
        else:
            q.elbo = bound + self.profile_noise(q)

    cdef void load_factor(self, Posterior q, Py_ssize_t mode) noexcept nogil:
        """Hand one factor's means and second moments to the two contractions."""
        cdef Py_ssize_t start = self.problem.row_starts[mode]
        cdef Py_ssize_t stop = self.problem.row_starts[mode + 1]
        cdef Py_ssize_t shift = self.data.starts[mode] - start
        cdef Py_ssize_t r, i

        if self.problem.has_basis[mode]:
            multiply(
                take_columns(q.means, start, stop),
                transpose(self.get_basis(mode)),
                take_columns(self.data.vectors, self.data.starts[mode], self.data.starts[mode + 1]),
            )
            self.sum_second_moments(q, mode, q.means, 0)
            return
        for r in range(self.rank):
            for i in range(start, stop):
                self.data.vectors[r, i + shift] = self.problem.row_weights[i] * q.means[r, i]
        self.sum_second_moments(q, mode, self.data.vectors, shift)

    cdef inline Matrix get_basis(self, Py_ssize_t mode) noexcept nogil:
        """Return the matrix that takes a compressed mode's rows to the core's."""
        cdef Py_ssize_t width = self.data.starts[mode + 1] - self.data.starts[mode]
        cdef Py_ssize_t start = self.problem.row_starts[mode]
        return take_corner(self.problem.bases, width, start, self.problem.row_starts[mode + 1])

    cdef void sum_second_moments(
        self, Posterior q, Py_ssize_t mode, const double[:, ::1] weighted, Py_ssize_t shift
    ) noexcept nogil:
        """Sum E[uu'] over each pattern's rows. ``weighted`` has those ``shift`` columns later."""
        cdef Py_ssize_t pattern, start, stop, pair, r, s

        for r in range(self.rank):
            self.squared_lengths[mode, r] = 0
        for pattern in range(self.mask.starts[mode], self.mask.starts[mode + 1]):
            start = self.problem.pattern_rows[pattern]
            stop = self.problem.pattern_rows[pattern + 1]
            multiply(
                take_columns(weighted, start + shift, stop + shift),
                transpose(take_columns(q.means, start, stop)),
                take_whole(self.gram),
            )
            pair = 0
            for r in range(self.rank):
                for s in range(r + 1):
                    self.mask.vectors[pair, pattern] = self.gram[r, s]
                    if not self.has_latent_holes:
                        self.mask.vectors[pair, pattern] += q.spreads[pair, pattern]
                    pair += 1
                self.squared_lengths[mode, r] += self.gram[r, r] + q.spreads[pair - 1, pattern]
        if self.has_latent_holes:
            self.variance.take_spreads(q, self.mask, mode)

    cdef double update_offsets(self, Posterior q) noexcept nogil:
        """Update the offsets of a centred fit, and return their entropy."""
        self.load_factor(q, 0)
        self.residuals.average_residuals(q)
        self.residuals.subtract_offsets(q)
        return self.residuals.measure_offset_spread(q)

    cdef void form_linear_terms(self, Posterior q, Py_ssize_t mode) noexcept nogil:
        """Form b for each row of a mode. A compressed mode's are lifted to its full length."""
        cdef Py_ssize_t start = self.problem.row_starts[mode]
        cdef Py_ssize_t stop = self.problem.row_starts[mode + 1]
        cdef Py_ssize_t shift = self.data.starts[mode] - start
        cdef Py_ssize_t r, i
        cdef double factor

        for r in range(self.rank):
            factor = q.noise_precision * q.weights[MEAN, r]
            for i in range(self.data.starts[mode], self.data.starts[mode + 1]):
                self.data.gathered[r, i] *= factor
        if self.problem.has_basis[mode]:
            multiply(
                take_columns(
                    self.data.gathered, self.data.starts[mode], self.data.starts[mode + 1]
                ),
                self.get_basis(mode),
                take_columns(self.rows.linear, start, stop),
            )
            return
        for r in range(self.rank):
            for i in range(start, stop):
                self.rows.linear[r, i] = self.data.gathered[r, i + shift]

    cdef inline void form_quadratic_term(self, Posterior q, Py_ssize_t pattern) noexcept nogil:
        """Form H for the rows of one pattern."""
        cdef Py_ssize_t pair = 0
        cdef Py_ssize_t r, s
        cdef double moment

        for r in range(self.rank):
            for s in range(r + 1):
                moment = q.weights[MEAN, r] * q.weights[MEAN, s]
                if s == r and not self.has_latent_holes:
                    moment += q.weights[VARIANCE, r]
                moment *= q.noise_precision * self.mask.gathered[pair, pattern]
                if self.has_latent_holes:
                    moment += self.variance.excess[r, s]
                self.rows.quadratic[r, s] = moment
                self.rows.quadratic[s, r] = moment
                pair += 1

    cdef void choose_damping(self, Posterior q, Py_ssize_t mode) noexcept nogil:
        """Set the damping of least squares from the largest curvature of each column."""
        cdef Py_ssize_t r, pattern
        cdef double largest
        for r in range(self.rank):
            largest = 0
            for pattern in range(self.mask.starts[mode], self.mask.starts[mode + 1]):
                largest = max(largest, self.mask.gathered[number_pair(r, r), pattern])
            largest *= q.noise_precision * get_second_moment(q, r)
            self.rows.damping[r] = DAMPING * largest + TINY

    cdef double update_factor(self, Posterior q, Py_ssize_t mode) noexcept nogil:
        """Update one mode's factor, and return its entropy."""
        cdef bint is_signed = self.problem.is_signed[mode]
        cdef double length = self.problem.lengths[mode]
        cdef double entropy = 0
        cdef Py_ssize_t pattern, start, stop

        self.form_linear_terms(q, mode)
        if is_signed and not self.is_variational:
            self.choose_damping(q, mode)
        if self.has_latent_holes:
            self.variance.multiply_grams(mode)
            self.variance.weigh_for_rows(q)
        for pattern in range(self.mask.starts[mode], self.mask.starts[mode + 1]):
            start = self.problem.pattern_rows[pattern]
            stop = self.problem.pattern_rows[pattern + 1]
            self.form_quadratic_term(q, pattern)
            if not self.is_variational:
                if is_signed:
                    self.rows.solve_free(q, start, stop)
                else:
                    self.rows.solve_nonnegative(q, start, stop)
            elif not is_signed:
                entropy += self.rows.update_truncated(q, pattern, start, stop, length)
            elif self.problem.has_independent_columns[mode]:
                entropy += self.rows.update_independent(q, pattern, start, stop, length)
            else:
                entropy += self.rows.update_normal(q, pattern, start, stop, length)
        return entropy

    cdef double measure_factor_priors(self) noexcept nogil:
        """Return the expected log prior of all factors."""
        cdef double bound = 0
        cdef double length, constant
        cdef Py_ssize_t mode, r

        for mode in range(self.problem.order):
            length = self.problem.lengths[mode]
            constant = log(length) - LOG_TWO_PI
            if not self.problem.is_signed[mode]:
                constant += 2 * M_LN2  # half of the normal's mass is cut off
            for r in range(self.rank):
                bound += length / 2 * (constant - self.squared_lengths[mode, r])
        return bound

    cdef void form_weight_terms(self) noexcept nogil:
        """Form y and A for the weights, once every mode has been contracted."""
        cdef Py_ssize_t r, s

        for r in range(self.rank):
            self.weights.projections[r] = self.data.get_total(r)
            for s in range(self.rank):
                self.weights.overlaps[r, s] = self.mask.get_total(number_pair(r, s))
            self.weights.squared_norms[r] = self.weights.overlaps[r, r]
        if self.has_latent_holes:
            self.variance.multiply_grams(-1)
            for r in range(self.rank):
                for s in range(self.rank):
                    self.weights.overlaps[r, s] += self.variance.excess[r, s]
                self.weights.squared_norms[r] = self.variance.whole[r, r]

    cdef double update_weights(self, Posterior q) noexcept nogil:
        """Update the weights and their priors, and return the ELBO's terms for both."""
        cdef bint is_signed = self.problem.has_signed_weights
        cdef double entropy

        self.form_weight_terms()
        if self.is_variational:
            if is_signed:
                entropy = self.weights.update_normal(q)
            else:
                entropy = self.weights.update_truncated(q)
            return entropy + self.weights.update_priors(q)
        if is_signed:
            self.weights.solve_free(q)
        else:
            self.weights.solve_nonnegative(q)
        return 0

    cdef double measure_squared_error(self, Posterior q) noexcept nogil:
        """Return the expected squared error over the observed entries (equation 28)."""
        cdef double energy = self.weights.measure_energy(q)
        cdef double error = self.residuals.sum_squares - 2 * self.weights.project_model(q) + energy
        cdef double separate = self.weights.measure_separate_energy(q)

        cdef bint has_cancelled = error < LEAST_EXPANDED * separate
        if has_cancelled and self.problem.is_plain and not self.is_variational:
            return self.residuals.sum_squared_residuals(q, energy)
        if error < 0:
            error = 0
        return error + self.residuals.offset_error + RESOLUTION * separate

    cdef double update_noise(self, Posterior q) noexcept nogil:
        """Update the noise precision (equation 27), and return the ELBO's terms for the data."""
        q.noise_precision = expect_precision(self.problem.noise_prior, q.squared_error)
        return integrate_precision(self.problem.noise_prior, q.squared_error)

    cdef double profile_noise(self, Posterior q) noexcept nogil:
        """Set the noise precision to its likeliest value, and return the profile likelihood."""
        cdef double count = self.problem.n_observed
        q.noise_precision = count / (2 * self.problem.noise_prior.rate + q.squared_error)
        return count / 2 * log(q.noise_precision)
