# The problem and the posterior, as typed arrays that can be read without the interpreter's lock.
#
# A list of arrays cannot be read that way. So the rows of all modes lie side by side in one array,
# as do their patterns. A factor is stored transposed, which makes each column contiguous.


cdef object accumulate(sizes):
    """Return where each of these sizes begins when they are laid end to end, and the end."""
    return np.array([0, *itertools.accumulate(sizes)], dtype=np.intp)


@cython.final
cdef class Unfolding:
    """A tensor that is unfolded along its first mode. ``Contraction`` describes the members."""

    cdef const double[:, ::1] values
    cdef const Py_ssize_t[::1] starts
    cdef const Py_ssize_t[::1] later_sizes
    cdef const Py_ssize_t[::1] later_starts
    cdef Py_ssize_t total_length
    cdef Py_ssize_t total_later_size

    def __init__(self, tensor):
        shape = tensor.shape
        later_sizes = [math.prod(shape[mode + 1 :]) for mode in range(len(shape))]
        self.values = np.ascontiguousarray(tensor, dtype=float).reshape(shape[0], -1)
        self.starts = accumulate(shape)
        self.later_sizes = np.array(later_sizes, dtype=np.intp)
        self.later_starts = accumulate(later_sizes)
        self.total_length = sum(shape)
        self.total_later_size = sum(later_sizes)


@cython.final
cdef class Problem:
    """A ``CPProblem`` in typed arrays. It never changes, so fits in several threads can share it.

    Attributes
    ----------
    row_starts : (order + 1,), where each mode's rows begin
    pattern_rows : (patterns + 1,), where each pattern's rows begin
    row_weights : (rows,)
    pattern_freedoms : (patterns,), the weight of each one's rows, with those that are not stored
    lengths : (order,), their sum over each mode
    bases : (the widest basis, rows), whose columns are the rows' coordinates in the core
    fibre_weights : for each column of the unfolded data, the product of its rows' weights
    offset_numbers, offset_counts, offset_copies : as in ``OffsetLayout``
    """

    cdef Unfolding data
    cdef Unfolding mask
    cdef Py_ssize_t order
    cdef const Py_ssize_t[::1] row_starts
    cdef const Py_ssize_t[::1] pattern_rows
    cdef const double[::1] row_weights
    cdef const double[::1] pattern_freedoms
    cdef const double[::1] lengths
    cdef const unsigned char[::1] is_signed
    cdef const unsigned char[::1] has_independent_columns
    cdef const unsigned char[::1] has_basis
    cdef const double[:, ::1] bases
    cdef bint has_signed_weights
    cdef bint is_plain
    cdef bint has_latent_holes

    cdef double sum_squares
    cdef double outside
    cdef double n_observed
    cdef PrecisionPrior weight_prior
    cdef PrecisionPrior noise_prior

    cdef bint has_offsets
    cdef const double[::1] fibre_weights
    cdef const Py_ssize_t[:, ::1] offset_numbers
    cdef const double[::1] offset_counts
    cdef const double[::1] offset_copies

    def __init__(self, problem):
        modes = problem.modes
        self.data = Unfolding(problem.values)
        self.mask = Unfolding(problem.mask)
        self.order = len(modes)
        self.row_starts = accumulate([mode.n_rows for mode in modes])
        self.pattern_rows = accumulate(np.concatenate([m.pattern_sizes for m in modes]).tolist())
        self.row_weights = np.concatenate([mode.weights for mode in modes])
        self.pattern_freedoms = np.concatenate([mode.pattern_freedoms for mode in modes])
        self.lengths = np.array([mode.pattern_freedoms.sum() for mode in modes])
        self.is_signed = np.array([mode.is_signed for mode in modes], dtype=np.uint8)
        self.has_independent_columns = np.array(
            [mode.has_independent_columns for mode in modes], dtype=np.uint8
        )
        self.has_basis = np.array([mode.needs_lifting for mode in modes], dtype=np.uint8)
        self.bases = problem.stack_bases()
        self.has_signed_weights = problem.priors.has_signed_weights
        self.is_plain = problem.is_plain
        self.has_latent_holes = problem.has_latent_holes

        self.sum_squares = problem.sum_squares
        self.outside = problem.outside
        self.n_observed = problem.n_observed
        priors = problem.priors
        self.weight_prior = make_precision_prior(priors.weight_shape, priors.weight_rate, 1)
        self.noise_prior = make_precision_prior(
            priors.noise_shape, problem.noise_rate, problem.n_observed
        )

        self.has_offsets = problem.offsets is not None
        if self.has_offsets:
            layout = problem.lay_out_offsets()
            self.fibre_weights = layout.fibre_weights
            self.offset_numbers = layout.numbers
            self.offset_counts = layout.counts
            self.offset_copies = layout.copies


@cython.final
cdef class Posterior:
    """Everything that a sweep changes. Under least squares the variances stay at zero.

    Attributes
    ----------
    means : (rank, rows), the factors
    spreads : (pairs of components, patterns), the weighted sum of the rows' covariances
    weights : (3, rank), with the rows ``MEAN``, ``VARIANCE`` and ``PRIOR_PRECISION``
    offsets : (offsets,), their means
    squared_error : its expectation, over the observed entries
    """

    cdef double[:, ::1] means
    cdef double[:, ::1] spreads
    cdef double[:, ::1] weights
    cdef double[::1] offsets
    cdef double noise_precision
    cdef double squared_error
    cdef double elbo

    def __init__(self, Problem problem, Py_ssize_t rank):
        self.means = np.empty((rank, problem.row_weights.shape[0]))
        self.spreads = np.zeros((rank * (rank + 1) // 2, problem.pattern_freedoms.shape[0]))
        self.weights = np.zeros((3, rank))
        self.offsets = np.zeros(problem.offset_counts.shape[0] if problem.has_offsets else 1)
        self.squared_error = problem.sum_squares
        self.elbo = -INFINITY

    cdef void copy_from(self, Posterior other) noexcept nogil:
        """Make this posterior the same as another of its size."""
        copy_matrix(other.means, self.means)
        copy_matrix(other.spreads, self.spreads)
        copy_matrix(other.weights, self.weights)
        memcpy(&self.offsets[0], &other.offsets[0], self.offsets.shape[0] * sizeof(double))
        self.noise_precision = other.noise_precision
        self.squared_error = other.squared_error
        self.elbo = other.elbo


cdef enum:
    MEAN = 0
    VARIANCE = 1
    PRIOR_PRECISION = 2


cdef inline void copy_matrix(const double[:, ::1] source, double[:, ::1] target) noexcept nogil:
    """Copy one matrix into another of the same shape."""
    memcpy(&target[0, 0], &source[0, 0], source.shape[0] * source.shape[1] * sizeof(double))
