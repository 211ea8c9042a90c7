# The updates of a factor's rows (equations 17 and 18 of the paper, for rows that are independent).
#
# Each routine updates the rows from ``start`` to ``stop``, which have the same entries missing. The
# data give such a row u the log likelihood  b'u - u'Hu / 2,  with b in ``linear`` and H in
# ``quadratic``. The prior on each entry has a precision of the mode's length.

cdef enum:
    # Least squares converges in fewer sweeps with two passes over the columns of a non-negative
    # factor, and a pass does not read the data.
    LEAST_SQUARES_PASSES = 2

# A non-negative entry stays above zero, since a column of zeros could never come back.
cdef double LEAST_ENTRY = 1e-12
# Damping towards the present value keeps undetermined directions where they are.
cdef double DAMPING = 1e-11
# This stands in for zero in a divisor.
cdef double TINY = 1e-100


cdef inline void take_newton_step(
    double[:, ::1] means,
    double[:, ::1] linear,
    const double[:, ::1] quadratic,
    const double[:, ::1] inverse,
    Py_ssize_t start,
    Py_ssize_t stop,
) noexcept nogil:
    """Add ``inverse`` times the gradient to the rows. The gradient replaces ``linear``.

    As a correction, the solution keeps its digits even where the inverse has lost some.
    """
    cdef Matrix rows = take_columns(means, start, stop)
    cdef Matrix gradient = take_columns(linear, start, stop)
    multiply(take_whole(quadratic), rows, gradient, -1, True)
    multiply(take_whole(inverse), gradient, rows, 1, True)


cdef inline void remove_other_columns(
    const double[:, ::1] means,
    const double[:, ::1] linear,
    const double[:, ::1] quadratic,
    Py_ssize_t r,
    Py_ssize_t start,
    Py_ssize_t stop,
    double[::1] pull,
) noexcept nogil:
    """Write to ``pull`` the linear term of column ``r``, with the other columns held."""
    cdef Py_ssize_t s, i
    cdef double coupling
    for i in range(start, stop):
        pull[i] = linear[r, i]
    for s in range(means.shape[0]):
        if s != r:
            coupling = quadratic[r, s]
            for i in range(start, stop):
                pull[i] -= coupling * means[s, i]


@cython.final
cdef class RowUpdates:
    """The updates of rows, and the arrays that they work in.

    Attributes
    ----------
    linear : (rank, rows), b for every row
    quadratic : (rank, rank), H for the pattern that is being updated
    spread_quadratic : what the rows' covariance multiplies; H itself, unless the holes are latent
    damping : (rank,), what least squares adds to the diagonal of H
    """

    cdef Problem problem
    cdef Py_ssize_t rank
    cdef double[:, ::1] linear
    cdef double[:, ::1] quadratic
    cdef double[:, ::1] spread_quadratic
    cdef double[::1] damping
    cdef double[:, ::1] inverse
    cdef double[:, ::1] root
    cdef double[::1] pull

    def __init__(self, Problem problem, Py_ssize_t rank):
        self.problem = problem
        self.rank = rank
        self.linear = np.empty((rank, problem.row_weights.shape[0]))
        self.quadratic = np.empty((rank, rank))
        self.spread_quadratic = self.quadratic
        self.damping = np.empty(rank)
        self.inverse = np.empty((rank, rank))
        self.root = np.empty((rank, rank))
        self.pull = np.empty(problem.row_weights.shape[0])

    cdef inline double invert_with_ridge(
        self, const double[:, ::1] matrix, double ridge
    ) noexcept nogil:
        """Write to ``inverse`` that of a matrix plus a ridge, and return the log determinant."""
        cdef Py_ssize_t r
        copy_matrix(matrix, self.inverse)
        for r in range(self.rank):
            self.inverse[r, r] += ridge
        return invert_positive_definite(self.inverse, self.root)

    cdef void solve_free(self, Posterior q, Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
        """Set the rows to their least-squares values."""
        cdef Py_ssize_t r
        copy_matrix(self.quadratic, self.inverse)
        for r in range(self.rank):
            self.inverse[r, r] += self.damping[r]
        invert_positive_definite(self.inverse, self.root)
        take_newton_step(q.means, self.linear, self.quadratic, self.inverse, start, stop)

    cdef void solve_nonnegative(
        self, Posterior q, Py_ssize_t start, Py_ssize_t stop
    ) noexcept nogil:
        """Move the rows towards their non-negative least-squares values, a column at a time."""
        cdef Py_ssize_t r, i
        cdef double step
        for _ in range(LEAST_SQUARES_PASSES):
            for r in range(self.rank):
                if self.quadratic[r, r] < TINY:  # nothing is observed where this column acts
                    continue
                remove_other_columns(
                    q.means, self.linear, self.quadratic, r, start, stop, self.pull
                )
                step = 1 / self.quadratic[r, r]
                for i in range(start, stop):
                    q.means[r, i] = max(step * self.pull[i], LEAST_ENTRY)

    cdef double solve_means(
        self, Posterior q, Py_ssize_t start, Py_ssize_t stop, double length
    ) noexcept nogil:
        """Set the means of normal rows, and return the log determinant of their normal matrix.

        The inverse of that matrix is left in ``inverse``.
        """
        cdef double log_determinant = self.invert_with_ridge(self.quadratic, length)
        cdef Py_ssize_t r, i
        for r in range(self.rank):
            for i in range(start, stop):
                self.linear[r, i] -= length * q.means[r, i]
        take_newton_step(q.means, self.linear, self.quadratic, self.inverse, start, stop)
        return log_determinant

    cdef double update_normal(
        self, Posterior q, Py_ssize_t pattern, Py_ssize_t start, Py_ssize_t stop, double length
    ) noexcept nogil:
        """Give the rows their best normal posterior, and return its entropy."""
        cdef double count = self.problem.pattern_freedoms[pattern]
        cdef double log_determinant = self.solve_means(q, start, stop, length)
        cdef Py_ssize_t r, s

        if self.problem.has_latent_holes:
            log_determinant = self.invert_with_ridge(self.spread_quadratic, length)
        for r in range(self.rank):
            for s in range(r + 1):
                q.spreads[number_pair(r, s), pattern] = count * self.inverse[r, s]
        return count * (self.rank * NORMAL_ENTROPY - log_determinant / 2)

    cdef double update_independent(
        self, Posterior q, Py_ssize_t pattern, Py_ssize_t start, Py_ssize_t stop, double length
    ) noexcept nogil:
        """Give the rows their best normal posterior of independent entries; return its entropy."""
        cdef double count = self.problem.pattern_freedoms[pattern]
        cdef double entropy = 0
        cdef double precision
        cdef Py_ssize_t r

        self.solve_means(q, start, stop, length)
        for r in range(self.rank):
            precision = self.spread_quadratic[r, r] + length
            q.spreads[number_pair(r, r), pattern] = count / precision
            entropy += count * (NORMAL_ENTROPY - log(precision) / 2)
        return entropy

    cdef double update_truncated(
        self, Posterior q, Py_ssize_t pattern, Py_ssize_t start, Py_ssize_t stop, double length
    ) noexcept nogil:
        """Give each column in turn its best truncated normal posterior, and return the entropy."""
        cdef double count = self.problem.pattern_freedoms[pattern]
        cdef double entropy = 0
        cdef double deviation, of_holes, spread, weight
        cdef Moments moments
        cdef Py_ssize_t r, i

        for r in range(self.rank):
            remove_other_columns(q.means, self.linear, self.quadratic, r, start, stop, self.pull)
            deviation = 1 / sqrt(self.spread_quadratic[r, r] + length)
            # Latent entries are filled in from the model, and so pull towards its present value.
            of_holes = self.spread_quadratic[r, r] - self.quadratic[r, r]
            spread = 0
            for i in range(start, stop):
                moments = find_truncated_moments(
                    (self.pull[i] + of_holes * q.means[r, i]) * deviation
                )
                weight = self.problem.row_weights[i]
                q.means[r, i] = moments.mean * deviation
                spread += weight * moments.variance
                entropy += weight * moments.entropy
            q.spreads[number_pair(r, r), pattern] = spread * deviation * deviation
            entropy += count * log(deviation)
        return entropy
