# The loop: sweeps with momentum, until they gain nothing more.

# A dying column shrinks faster with each sweep. At this size it is set to zero, since arithmetic
# on subnormal numbers is a hundred times slower.
cdef double FADED = 1e-30


cdef double measure_rescaling_gain(Sweep sweep, Posterior q, Py_ssize_t r) noexcept nogil:
    """Return what the ELBO gains when a component's columns are brought to unit length.

    The model stays the same, so only the priors and the entropies change.
    """
    cdef double gain = 0
    cdef double growth = 1  # of the weight's square
    cdef double squared_length
    cdef Py_ssize_t mode

    for mode in range(sweep.problem.order):
        squared_length = sweep.squared_lengths[mode, r]
        gain += sweep.problem.lengths[mode] / 2 * (squared_length - 1 - log(squared_length))
        growth *= squared_length
    cdef double square = get_second_moment(q, r)
    gain += integrate_precision(sweep.problem.weight_prior, growth * square)
    gain -= integrate_precision(sweep.problem.weight_prior, square)
    return gain + log(growth) / 2


cdef void rescale_column(
    Sweep sweep, Posterior q, Py_ssize_t mode, Py_ssize_t r, double factor
) noexcept nogil:
    """Multiply one column by a factor, and divide its weight by the same."""
    cdef Py_ssize_t i, s, pair, pattern

    for i in range(sweep.problem.row_starts[mode], sweep.problem.row_starts[mode + 1]):
        q.means[r, i] *= factor
    q.weights[MEAN, r] /= factor
    if not sweep.is_variational:
        return
    q.weights[VARIANCE, r] /= factor * factor
    for s in range(sweep.rank):
        pair = number_pair(r, s)
        for pattern in range(sweep.mask.starts[mode], sweep.mask.starts[mode + 1]):
            q.spreads[pair, pattern] *= factor * factor if s == r else factor


cdef void rescale_components(Sweep sweep, Posterior q) noexcept nogil:
    """Bring the columns to unit length after a sweep, where that does not lower the ELBO.

    Sweeps alone would take thousands of steps to move length between a component's columns.
    """
    cdef double gain, squared_length
    cdef Py_ssize_t mode, r

    for r in range(sweep.rank):
        if sweep.is_variational:
            gain = measure_rescaling_gain(sweep, q, r)
            if not gain > 0:
                continue
            q.elbo += gain
        for mode in range(sweep.problem.order):
            squared_length = sweep.squared_lengths[mode, r]
            if squared_length > TINY:
                rescale_column(sweep, q, mode, r, 1 / sqrt(squared_length))
        update_prior_precision(sweep.problem, q, r)


cdef void clear_faded_components(Posterior q) noexcept nogil:
    """Set what is left of the components that have died to exactly zero."""
    cdef Py_ssize_t r, i
    for r in range(q.means.shape[0]):
        if fabs(q.weights[MEAN, r]) < FADED * sqrt(q.weights[VARIANCE, r]):
            q.weights[MEAN, r] = 0
            for i in range(q.means.shape[1]):
                if fabs(q.means[r, i]) < FADED:
                    q.means[r, i] = 0


cdef inline double step_beyond(
    double now, double before, double momentum, bint is_signed
) noexcept nogil:
    """Return a value further along its last step. One that must be positive is at most halved."""
    cdef double ahead = now + momentum * (now - before)
    return ahead if is_signed else max(ahead, now / 2)


cdef void extrapolate(
    Problem problem, Posterior q, Posterior before, double momentum
) noexcept nogil:
    """Carry the means on in the direction in which they came from ``before``."""
    cdef Py_ssize_t mode, r, i
    cdef bint is_signed

    for r in range(q.means.shape[0]):
        for mode in range(problem.order):
            is_signed = problem.is_signed[mode]
            for i in range(problem.row_starts[mode], problem.row_starts[mode + 1]):
                q.means[r, i] = step_beyond(q.means[r, i], before.means[r, i], momentum, is_signed)
        q.weights[MEAN, r] = step_beyond(
            q.weights[MEAN, r], before.weights[MEAN, r], momentum, problem.has_signed_weights
        )


@cython.final
cdef class Ascent:
    """One fit in progress. It can be advanced a few sweeps at a time.

    Attributes
    ----------
    best : the last posterior that was accepted
    before : the one that was accepted before that
    trial : the one that is being swept
    streak : the sweeps that were accepted since momentum last overshot
    small_gains : the latest sweeps in a row that each gained less than ``tolerance`` nats
    is_accelerated : whether to extrapolate and to rescale; without that, sweeps are the engine's
    """

    cdef Sweep sweep
    cdef Posterior best
    cdef Posterior before
    cdef Posterior trial
    cdef double tolerance
    cdef bint is_accelerated
    cdef Py_ssize_t streak
    cdef Py_ssize_t small_gains
    cdef readonly Py_ssize_t n_sweeps
    cdef readonly bint has_converged

    def __init__(
        self,
        Problem problem,
        const double[:, ::1] columns,
        const double[::1] weights,
        double noise_precision,
        bint is_variational,
        double tolerance,
        bint is_accelerated,
    ):
        cdef Py_ssize_t rank = weights.shape[0]
        cdef Py_ssize_t r
        if rank < 1 or columns.shape[0] != rank or columns.shape[1] != problem.row_weights.shape[0]:
            raise ValueError(
                f"A start needs at least one weight, and {problem.row_weights.shape[0]} entries "
                f"for each. It has {rank} weights, and {columns.shape[0]} x {columns.shape[1]}."
            )
        self.sweep = Sweep(problem, rank, is_variational)
        self.best = Posterior(problem, rank)
        self.before = Posterior(problem, rank)
        self.trial = Posterior(problem, rank)
        self.tolerance = tolerance
        self.is_accelerated = is_accelerated

        copy_matrix(columns, self.best.means)
        self.best.noise_precision = noise_precision
        for r in range(rank):
            self.best.weights[MEAN, r] = weights[r]
            update_prior_precision(problem, self.best, r)

    cdef void take_step(self) noexcept nogil:
        """Sweep from ahead of the best posterior (Nesterov), and keep a better result."""
        cdef bint has_momentum = self.is_accelerated and self.streak > 1

        self.trial.copy_from(self.best)
        if has_momentum:
            extrapolate(
                self.sweep.problem, self.trial, self.before, (self.streak - 1.0) / (self.streak + 2)
            )
        self.sweep.run(self.trial)
        if self.is_accelerated:
            rescale_components(self.sweep, self.trial)
        clear_faded_components(self.trial)
        self.n_sweeps += 1

        cdef double gain = self.trial.elbo - self.best.elbo
        if not (gain >= 0 and isfinite(self.trial.elbo)):
            # A plain sweep can only lose by rounding, so nothing is left to gain.
            self.has_converged = not has_momentum
            self.streak = 1
            return
        self.before.copy_from(self.best)
        self.best.copy_from(self.trial)
        self.streak += 1
        self.small_gains = self.small_gains + 1 if gain < self.tolerance else 0
        self.has_converged = self.small_gains >= 2

    def advance(self, Py_ssize_t n_sweeps):
        """Take this many sweeps, or fewer if they converge, without the interpreter's lock."""
        cdef Py_ssize_t last = self.n_sweeps + n_sweeps
        with nogil:
            while self.n_sweeps < last and not self.has_converged:
                self.take_step()

    def describe(self):
        """Return the best posterior, as the fields of a ``CPFit``."""
        weights = self.best.weights.base
        return {
            "columns": self.best.means.base,
            "weights": weights[MEAN],
            "weight_variances": weights[VARIANCE],
            "offsets": self.best.offsets.base if self.sweep.problem.has_offsets else None,
            "noise_precision": self.best.noise_precision,
            "squared_error": self.best.squared_error,
            "elbo": self.best.elbo,
            "n_sweeps": self.n_sweeps,
            "has_converged": self.has_converged,
        }
