# The updates of the components' weights and of their priors (equations 19 to 22 of the paper).
#
# With the factors held, the expected squared error of weights g is  |x|^2 - 2 y'g + E[g'Ag].


cdef inline double get_second_moment(Posterior q, Py_ssize_t r) noexcept nogil:
    """Return the expected square of a weight."""
    return q.weights[MEAN, r] * q.weights[MEAN, r] + q.weights[VARIANCE, r]


cdef inline void update_prior_precision(Problem problem, Posterior q, Py_ssize_t r) noexcept nogil:
    """Update a weight's prior. It is this step that switches an unsupported component off."""
    q.weights[PRIOR_PRECISION, r] = expect_precision(problem.weight_prior, get_second_moment(q, r))


@cython.final
cdef class WeightUpdates:
    """The updates of the weights, and the arrays that they work in.

    Attributes
    ----------
    projections : (rank,), y: the data's inner product with each component
    overlaps : (rank, rank), A: the components' expected inner products, over the observed entries
    squared_norms : (rank,), what a weight's variance multiplies; with latent holes, more than A has
    """

    cdef Problem problem
    cdef Py_ssize_t rank
    cdef double[::1] projections
    cdef double[:, ::1] overlaps
    cdef double[::1] squared_norms
    cdef double[:, ::1] inverse
    cdef double[:, ::1] root
    cdef double[::1] ridge
    cdef double[::1] gradient

    def __init__(self, Problem problem, Py_ssize_t rank):
        self.problem = problem
        self.rank = rank
        self.projections = np.empty(rank)
        self.overlaps = np.empty((rank, rank))
        self.squared_norms = np.empty(rank)
        self.inverse = np.empty((rank, rank))
        self.root = np.empty((rank, rank))
        self.ridge = np.empty(rank)
        self.gradient = np.empty(rank)

    cdef inline double project_residual(self, Posterior q, Py_ssize_t r) noexcept nogil:
        """Return the inner product of the residual with one component."""
        cdef double total = self.projections[r]
        cdef Py_ssize_t s
        for s in range(self.rank):
            total -= self.overlaps[r, s] * q.weights[MEAN, s]
        return total

    cdef void take_newton_step(self, Posterior q) noexcept nogil:
        """Add to the weights the solution for ``gradient``, with ``ridge`` on the diagonal."""
        cdef Py_ssize_t r, s
        copy_matrix(self.overlaps, self.inverse)
        for r in range(self.rank):
            self.inverse[r, r] += self.ridge[r]
        invert_positive_definite(self.inverse, self.root)
        for r in range(self.rank):
            for s in range(self.rank):
                q.weights[MEAN, r] += self.inverse[r, s] * self.gradient[s]

    cdef void solve_free(self, Posterior q) noexcept nogil:
        """Set the weights to their least-squares values."""
        cdef Py_ssize_t r
        for r in range(self.rank):
            self.ridge[r] = DAMPING * self.overlaps[r, r] + TINY
            self.gradient[r] = self.project_residual(q, r)
        self.take_newton_step(q)

    cdef void solve_nonnegative(self, Posterior q) noexcept nogil:
        """Move each weight in turn to its non-negative least-squares value."""
        cdef Py_ssize_t r
        cdef double step
        for r in range(self.rank):
            step = self.project_residual(q, r) / (self.overlaps[r, r] + TINY)
            q.weights[MEAN, r] = max(q.weights[MEAN, r] + step, LEAST_ENTRY)

    cdef double update_normal(self, Posterior q) noexcept nogil:
        """Give the weights their best independent normal posteriors, and return the entropy."""
        cdef double entropy = 0
        cdef double precision
        cdef Py_ssize_t r
        for r in range(self.rank):
            self.ridge[r] = q.weights[PRIOR_PRECISION, r] / q.noise_precision
            self.gradient[r] = self.project_residual(q, r) - self.ridge[r] * q.weights[MEAN, r]
            precision = q.noise_precision * (self.squared_norms[r] + self.ridge[r])
            q.weights[VARIANCE, r] = 1 / precision
            entropy += NORMAL_ENTROPY - log(precision) / 2
        self.take_newton_step(q)
        return entropy

    cdef double update_truncated(self, Posterior q) noexcept nogil:
        """Give each weight in turn its best truncated normal posterior, and return the entropy."""
        cdef double entropy = 0
        cdef double own, pull, deviation
        cdef Moments moments
        cdef Py_ssize_t r
        for r in range(self.rank):
            own = self.squared_norms[r]
            pull = q.noise_precision * (self.project_residual(q, r) + own * q.weights[MEAN, r])
            deviation = 1 / sqrt(q.noise_precision * own + q.weights[PRIOR_PRECISION, r])
            moments = find_truncated_moments(pull * deviation)
            q.weights[MEAN, r] = moments.mean * deviation
            q.weights[VARIANCE, r] = moments.variance * deviation * deviation
            entropy += moments.entropy + log(deviation)
        return entropy

    cdef double update_priors(self, Posterior q) noexcept nogil:
        """Update the weights' priors, and return the ELBO's terms for them."""
        cdef double bound = 0
        cdef Py_ssize_t r
        for r in range(self.rank):
            update_prior_precision(self.problem, q, r)
            bound += integrate_precision(self.problem.weight_prior, get_second_moment(q, r))
        if not self.problem.has_signed_weights:
            bound += self.rank * M_LN2  # half of the normal's mass is cut off
        return bound

    cdef double measure_energy(self, Posterior q) noexcept nogil:
        """Return the expected sum of squares of the model, over the observed entries."""
        cdef double energy = 0
        cdef Py_ssize_t r, s
        for r in range(self.rank):
            energy += self.squared_norms[r] * q.weights[VARIANCE, r]
            for s in range(self.rank):
                energy += q.weights[MEAN, r] * self.overlaps[r, s] * q.weights[MEAN, s]
        return energy

    cdef double measure_separate_energy(self, Posterior q) noexcept nogil:
        """Return the same for the components one by one, which is far more if they cancel."""
        cdef double energy = 0
        cdef Py_ssize_t r
        for r in range(self.rank):
            energy += self.overlaps[r, r] * get_second_moment(q, r)
        return energy

    cdef double project_model(self, Posterior q) noexcept nogil:
        """Return the inner product of the data with the model's mean."""
        cdef double total = 0
        cdef Py_ssize_t r
        for r in range(self.rank):
            total += self.projections[r] * q.weights[MEAN, r]
        return total
