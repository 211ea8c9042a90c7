# One sweep of PARAFAC2 by least squares: each run's frame, and then CP on the projected runs.
#
# There are K runs of at most J rows, and R components. The runs' values have M columns. Those are
# the L columns of the data, or their coordinates in a basis.

from libc.math cimport copysign

cdef enum:
    # Jacobi's method converges quadratically, and needs about five rounds.
    MOST_JACOBI_ROUNDS = 30


cdef inline void rotate_pair(
    double* first, double* second, Py_ssize_t length, Py_ssize_t step, double cosine, double sine
) noexcept nogil:
    """Turn two vectors, whose entries are ``step`` apart, in their own plane."""
    cdef double kept
    cdef Py_ssize_t i
    for i in range(length):
        kept = first[i * step]
        first[i * step] = cosine * kept - sine * second[i * step]
        second[i * step] = sine * kept + cosine * second[i * step]


cdef void diagonalise(double[:, ::1] matrix, double[:, ::1] axes) noexcept nogil:
    """Leave a symmetric matrix's eigenvalues on its diagonal, and its eigenvectors in rows.

    This is Jacobi's method, which at the usual ranks is done before LAPACK has begun.
    """
    cdef Py_ssize_t size = matrix.shape[0]
    cdef Py_ssize_t _, p, q
    cdef double coupling, ratio, tangent, cosine, sine
    cdef bint has_turned

    for p in range(size):
        for q in range(size):
            axes[p, q] = p == q
    for _ in range(MOST_JACOBI_ROUNDS):
        has_turned = False
        for p in range(size):
            for q in range(p + 1, size):
                coupling = matrix[p, q]
                if not coupling * coupling > 1e-30 * fabs(matrix[p, p] * matrix[q, q]):
                    continue
                has_turned = True
                ratio = (matrix[q, q] - matrix[p, p]) / (2 * coupling)
                tangent = copysign(1, ratio) / (fabs(ratio) + sqrt(1 + ratio * ratio))
                cosine = 1 / sqrt(1 + tangent * tangent)
                sine = tangent * cosine
                rotate_pair(&matrix[p, 0], &matrix[q, 0], size, 1, cosine, sine)
                rotate_pair(&matrix[0, p], &matrix[0, q], size, size, cosine, sine)
                rotate_pair(&axes[p, 0], &axes[q, 0], size, 1, cosine, sine)
                matrix[p, q] = 0
                matrix[q, p] = 0
        if not has_turned:
            break


cdef inline Matrix take_slice(const double[:, :, ::1] array, Py_ssize_t k) noexcept nogil:
    """Return ``array[k]``."""
    return view_matrix(&array[k, 0, 0], array.shape[1], array.shape[2])


@cython.final
cdef class RunSweep:
    """This is one sweep over some runs, which updates its own copies of the factors.

    Attributes
    ----------
    amounts, common, shared, frames : as in ``LeastSquaresFit``
    residuals : (K,), each run's sum of squared residuals, with its holes filled
    inner : (M, R), the shared loadings in the coordinates of the values
    projected : (K, R, M), each run times its frame
    pull_on_common, pulled_weights : (R, R) and (R,), what a target adds to the normal equations
    """

    cdef const double[:, :, ::1] values
    cdef const double[:, ::1] basis
    cdef const double[::1] weights
    cdef Py_ssize_t count, rank
    cdef double[:, ::1] amounts, common, shared, inner
    cdef double[:, :, ::1] frames, projected
    cdef double[::1] residuals, pulled_weights
    cdef double[:, ::1] pull_on_common, gram, axes, turn, profiles, wanted
    cdef readonly tuple results

    def __cinit__(
        self,
        const double[:, :, ::1] values,
        const double[:, ::1] basis,
        const double[::1] squares,
        const double[::1] weights,
        amounts,
        common,
        shared,
    ):
        cdef Py_ssize_t count = values.shape[0]
        cdef Py_ssize_t length = values.shape[1]
        cdef Py_ssize_t width = values.shape[2]
        cdef Py_ssize_t rank = len(common)
        self.values = values
        self.basis = basis
        self.weights = weights
        self.count = count
        self.rank = rank
        self.results = (
            np.array(amounts, float, order="C"),
            np.array(common, float, order="C"),
            np.array(shared, float, order="C"),
            np.empty((count, length, rank)),
            np.array(squares),
        )
        self.amounts, self.common, self.shared, self.frames, self.residuals = self.results
        require(self.amounts.shape[0] == squares.shape[0] == weights.shape[0] == count)
        require(self.amounts.shape[1] == self.common.shape[1] == self.shared.shape[1] == rank)
        if basis is None:
            require(self.shared.shape[0] == width)
            self.inner = self.shared
        else:
            require(basis.shape[0] == self.shared.shape[0] and basis.shape[1] == width)
            self.inner = np.empty((width, rank))
        self.lower_shared()
        self.projected = np.empty((count, rank, width))
        self.pulled_weights = np.zeros(rank)
        self.pull_on_common = np.zeros((rank, rank))
        self.gram = np.empty((rank, rank))
        self.axes = np.empty((rank, rank))
        self.turn = np.empty((rank, rank))
        self.profiles = np.empty((length, rank))
        self.wanted = np.empty((length, rank))

    cdef void lower_shared(self) noexcept nogil:
        """Bring ``inner`` up to date with the shared loadings."""
        if self.basis is not None:
            multiply(
                transpose(take_whole(self.basis)), take_whole(self.shared), take_whole(self.inner)
            )

    cdef double fill_holes(
        self,
        Py_ssize_t k,
        Matrix frame,
        const int[:, ::1] holes,
        Py_ssize_t* at,
        double[:, ::1] run,
    ) noexcept nogil:
        """Copy a run, fill its holes from the model, and return the filling's sum of squares.

        ``at`` is the number of the run's first hole, and is moved beyond its last.
        """
        cdef double value
        cdef double squares = 0
        cdef Py_ssize_t j, column, r

        memcpy(&run[0, 0], &self.values[k, 0, 0], run.shape[0] * run.shape[1] * sizeof(double))
        multiply(frame, take_whole(self.common), take_whole(self.profiles))
        while at[0] < holes.shape[1] and holes[0, at[0]] == k:
            j = holes[1, at[0]]
            column = holes[2, at[0]]
            value = 0
            for r in range(self.rank):
                value += self.profiles[j, r] * self.amounts[k, r] * self.shared[column, r]
            run[j, column] = value
            squares += value * value
            at[0] += 1
        return squares

    cdef void orthonormalise(self, Matrix wanted, Matrix frame) noexcept nogil:
        """Write the frame that is nearest to a matrix."""
        cdef double largest = 0
        cdef double scale
        cdef Py_ssize_t r, s

        multiply(transpose(wanted), wanted, take_whole(self.gram))
        diagonalise(self.gram, self.axes)
        for r in range(self.rank):
            largest = max(largest, self.gram[r, r])
        for r in range(self.rank):
            scale = 1 / sqrt(sqrt(max(self.gram[r, r], 1e-15 * largest + 1e-300)))
            for s in range(self.rank):
                self.axes[r, s] *= scale
        multiply(transpose(take_whole(self.axes)), take_whole(self.axes), take_whole(self.turn))
        multiply(wanted, take_whole(self.turn), frame)

    cdef void add_pull(self, Py_ssize_t k, Matrix target, const double* pulls) noexcept nogil:
        """Add what one run's target profiles ask of the common matrix."""
        cdef Py_ssize_t q, r
        multiply(transpose(take_slice(self.frames, k)), target, take_whole(self.turn))
        for r in range(self.rank):
            self.pulled_weights[r] += self.weights[k] * pulls[r]
            for q in range(self.rank):
                self.pull_on_common[q, r] += self.weights[k] * pulls[r] * self.turn[q, r]

    def update_frames(
        self,
        const int[:, ::1] holes,
        const double[:, :, ::1] old_frames,
        const double[:, :, ::1] target,
        const double[:, ::1] pulls,
    ):
        """Find each run's frame, and project the run on it.

        ``holes`` has the run, the row and the column of each, in order. They are filled from
        ``old_frames``, unless that is None. ``pulls``, (K, R), draw the profiles to any ``target``.
        """
        cdef Py_ssize_t length = self.values.shape[1]
        cdef bint fills = old_frames is not None and holes.shape[1] > 0
        cdef double[:, ::1] filled = None
        if fills:
            require(self.basis is None and holes.shape[0] == 3)
            require(old_frames.shape[0] == self.count and old_frames.shape[1] == length)
            require(old_frames.shape[2] == self.rank)
            filled = np.empty((length, self.values.shape[2]))
        if target is not None:
            require(target.shape[0] == pulls.shape[0] == self.count and target.shape[1] == length)
            require(target.shape[2] == pulls.shape[1] == self.rank)
        cdef Matrix run, frame
        cdef Py_ssize_t at = 0
        cdef Py_ssize_t k, j, r

        with nogil:
            for k in range(self.count):
                run = take_slice(self.values, k)
                if fills:
                    frame = take_slice(old_frames, k)
                    self.residuals[k] += self.fill_holes(k, frame, holes, &at, filled)
                    run = take_whole(filled)
                multiply(run, take_whole(self.inner), take_whole(self.profiles))
                for j in range(length):
                    for r in range(self.rank):
                        self.profiles[j, r] *= self.amounts[k, r]
                        if target is not None:
                            self.profiles[j, r] += pulls[k, r] * target[k, j, r]
                multiply(
                    take_whole(self.profiles),
                    transpose(take_whole(self.common)),
                    take_whole(self.wanted),
                )
                frame = take_slice(self.frames, k)
                self.orthonormalise(take_whole(self.wanted), frame)
                multiply(transpose(frame), run, take_slice(self.projected, k))
                if target is not None:
                    self.add_pull(k, take_slice(target, k), &pulls[k, 0])

    cdef void couple(self, double[:, ::1] overlap, double[:, ::1] factor) noexcept nogil:
        """Write the entrywise product of ``overlap`` and a factor's Gram matrix to ``gram``."""
        cdef Py_ssize_t r, s
        multiply(transpose(take_whole(factor)), take_whole(factor), take_whole(self.gram))
        for r in range(self.rank):
            for s in range(self.rank):
                self.gram[r, s] *= overlap[r, s]

    cdef int solve(
        self, double[:, ::1] linear, double[:, ::1] factor, bint is_signed, tuple descent
    ) except -1:
        """Do what ``alternating.solve_columns`` does with ``gram``, in place."""
        cdef double trace = 0
        cdef Py_ssize_t r
        memcpy(&self.turn[0, 0], &self.gram[0, 0], self.rank * self.rank * sizeof(double))
        for r in range(self.rank):
            trace += self.gram[r, r]
        for r in range(self.rank):
            self.turn[r, r] += 1e-14 * trace + 1e-300
        if is_signed:
            invert_positive_definite(self.turn, self.axes)
            multiply(take_whole(linear), take_whole(self.turn), take_whole(factor))
        else:
            descend_columns(linear, self.turn, factor, *descent)
        return 0

    cdef void move_lengths(self, double[:, ::1] source, double[:, ::1] sink) noexcept nogil:
        """Give the columns of one factor unit length, and their lengths to those of another."""
        cdef double length
        cdef Py_ssize_t i, r
        for r in range(self.rank):
            length = 0
            for i in range(source.shape[0]):
                length += source[i, r] * source[i, r]
            length = sqrt(length) + 1e-100
            for i in range(source.shape[0]):
                source[i, r] /= length
            for i in range(sink.shape[0]):
                sink[i, r] *= length

    def update_common_and_shared(self, bint is_signed, tuple descent):
        """Update the common matrix, and then the shared loadings.

        ``descent`` has the last two arguments of ``descend_columns``.
        """
        cdef Py_ssize_t rank = self.rank
        cdef Py_ssize_t width = self.values.shape[2]
        cdef double[:, ::1] weighted = np.empty((self.count, rank))
        cdef double[:, ::1] overlap = np.empty((rank, rank))
        cdef double[:, :, ::1] matrices = np.empty((rank, rank, width))
        cdef double[:, ::1] lowered = np.zeros((width, rank))
        cdef double[:, ::1] linear = lowered
        cdef Py_ssize_t k, r, q, m

        for k in range(self.count):
            for r in range(rank):
                weighted[k, r] = self.weights[k] * self.amounts[k, r]
        multiply(transpose(take_whole(weighted)), take_whole(self.amounts), take_whole(overlap))
        multiply(
            transpose(take_whole(weighted)),
            view_matrix(&self.projected[0, 0, 0], self.count, rank * width),
            view_matrix(&matrices[0, 0, 0], rank, rank * width),
        )

        self.couple(overlap, self.shared)
        for r in range(rank):
            self.gram[r, r] += self.pulled_weights[r]
            for q in range(rank):
                for m in range(width):
                    self.pull_on_common[q, r] += matrices[r, q, m] * self.inner[m, r]
        self.solve(self.pull_on_common, self.common, True, descent)
        self.move_lengths(self.common, self.shared)

        self.couple(overlap, self.common)
        for r in range(rank):
            for q in range(rank):
                for m in range(width):
                    lowered[m, r] += matrices[r, q, m] * self.common[q, r]
        if self.basis is not None:
            linear = np.empty((self.basis.shape[0], rank))
            multiply(take_whole(self.basis), take_whole(lowered), take_whole(linear))
        self.solve(linear, self.shared, is_signed, descent)
        self.lower_shared()

    def update_amounts(self, bint is_signed, tuple descent, bint normalises):
        """Update the amounts, and take what they explain from ``residuals``.

        With ``normalises``, they then take over the lengths of the shared loadings.
        """
        cdef Py_ssize_t rank = self.rank
        cdef double[:, ::1] linear = np.zeros((self.count, rank))
        cdef double[:, ::1] overlap = np.empty((rank, rank))
        cdef double pull
        cdef Py_ssize_t k, r, q

        for k in range(self.count):
            multiply(take_slice(self.projected, k), take_whole(self.inner), take_whole(self.turn))
            for r in range(rank):
                for q in range(rank):
                    linear[k, r] += self.turn[q, r] * self.common[q, r]
        multiply(transpose(take_whole(self.common)), take_whole(self.common), take_whole(overlap))
        self.couple(overlap, self.shared)
        self.solve(linear, self.amounts, is_signed, descent)

        for k in range(self.count):
            for r in range(rank):
                pull = 2 * linear[k, r]
                for q in range(rank):
                    pull -= self.amounts[k, q] * self.gram[q, r]
                self.residuals[k] -= self.amounts[k, r] * pull
        if normalises:
            self.move_lengths(self.shared, self.amounts)
