# Orthonormal factors, one block at a time: their von Mises-Fisher posteriors, and nearest frames.

from scipy.linalg.cython_lapack cimport dgesdd

from tensorly_pbtd.distributions import stiefel

cdef double LEAST_CONCENTRATION = stiefel.TINY
cdef double LEAST_MEAN_LENGTH = stiefel.LEAST_MEAN_LENGTH


@cython.final
cdef class Decomposer:
    """The thin SVD of one tall matrix after another, with room for up to some number of columns.

    Attributes
    ----------
    left : (columns, length), a left singular vector in each row
    right : (columns, columns), a right singular vector in each column
    values : the singular values
    """

    cdef Matrix left
    cdef Matrix right
    cdef double* values
    cdef double* copy
    cdef double* scaled
    cdef double* work
    cdef int n_work
    cdef int* integers

    def __cinit__(self, Py_ssize_t length, Py_ssize_t most):
        require(most <= length)
        # This is what LAPACK needs, and enough besides for it to work on blocks of columns.
        self.n_work = 4 * most * most + 71 * most
        cdef Py_ssize_t size = 2 * length * most + 2 * most * most + most + self.n_work
        self.copy = <double*> PyMem_Malloc(size * sizeof(double))
        self.integers = <int*> PyMem_Malloc(8 * most * sizeof(int))
        if self.copy == NULL or self.integers == NULL:
            raise MemoryError
        self.left = view_matrix(self.copy + length * most, most, length)
        self.right = view_matrix(self.left.first + length * most, most, most)
        self.scaled = self.right.first + most * most
        self.values = self.scaled + most * most
        self.work = self.values + most

    def __dealloc__(self):
        PyMem_Free(self.copy)
        PyMem_Free(self.integers)

    cdef bint decompose(self, Matrix matrix) noexcept nogil:
        """Find the SVD of a matrix of the full length, and return whether that succeeded."""
        cdef int length = <int> matrix.n_rows
        cdef int width = <int> matrix.n_columns
        cdef char thin = b"S"
        cdef int status = 0
        cdef double squares = 0
        cdef double entry
        cdef Py_ssize_t i, r

        # LAPACK reads by columns, so it takes a transposed copy, and gives transposed vectors.
        for i in range(length):
            for r in range(width):
                entry = matrix.first[i * matrix.stride + r]
                self.copy[r * length + i] = entry
                squares += entry * entry
        if not isfinite(squares):
            return False
        self.left = view_matrix(self.left.first, width, length)
        self.right = view_matrix(self.right.first, width, width)
        if width == 1:
            self.values[0] = sqrt(squares)
            self.right.first[0] = 1
            for i in range(length):
                self.left.first[i] = self.copy[i] / max(self.values[0], 1e-300)
            return True
        dgesdd(
            &thin, &length, &width, self.copy, &length, self.values, self.left.first, &length,
            self.right.first, &width, self.work, &self.n_work, self.integers, &status,
        )
        return status == 0

    cdef Matrix scale_right(self, const double* spectrum) noexcept nogil:
        """Return the right singular vectors, each times its number. It lasts until the next."""
        cdef Py_ssize_t width = self.right.n_rows
        cdef Py_ssize_t r, k
        for r in range(width):
            for k in range(width):
                self.scaled[r * width + k] = self.right.first[r * width + k] * spectrum[k]
        return view_matrix(self.scaled, width, width)

    cdef void compose(self, const double* spectrum, Matrix out) noexcept nogil:
        """Write the matrix that has the same singular vectors, and these singular values."""
        multiply(transpose(self.left), transpose(self.scale_right(spectrum)), out)

    cdef void put_on_columns(self, const double* spectrum, Matrix out) noexcept nogil:
        """Write the symmetric matrix with this spectrum on the right singular vectors."""
        multiply(self.scale_right(spectrum), transpose(self.right), out)


cdef enum:
    # The spectra of a block's posterior, as ``Orthonormal.posterior`` names them.
    MEAN_LENGTHS
    SLACK
    RIDGE
    INVERSE_LENGTHS
    N_SPECTRA


cdef double find_spectra(
    FrameNormaliser frame, const double* values, Py_ssize_t width, double[:, ::1] spectra
) noexcept nogil:
    """Write the spectra for these singular values of a concentration, and return the KL."""
    cdef double divergence, softness
    cdef Column* column
    cdef Py_ssize_t k

    for k in range(width):
        frame.columns[k].value = max(values[k], LEAST_CONCENTRATION)
    divergence = frame.normalise(width)
    for k in range(width):
        column = &frame.columns[k]
        divergence -= column.value * column.gap
        softness = (1 - column.gap) / column.value
        spectra[MEAN_LENGTHS, k] = softness * values[k]
        spectra[SLACK, k] = column.gap * (2 - column.gap)
        spectra[RIDGE, k] = spectra[SLACK, k] / softness
        spectra[INVERSE_LENGTHS, k] = 1 / max(softness * values[k], LEAST_MEAN_LENGTH)
    return divergence


cdef int require_factor(BlockLayout layout, const double[:, ::1] factor, Py_ssize_t mode) except -1:
    require(0 <= mode < layout.order)
    return require(factor.shape[1] == layout.get_width(mode))


def solve_frames(
    BlockLayout layout,
    Py_ssize_t mode,
    const double[:, ::1] concentration,
    const double[:, ::1] unscaled,
):
    """Return the fields of ``orthonormal.Moments`` for a factor with this concentration."""
    require_factor(layout, concentration, mode)
    cdef Py_ssize_t length = concentration.shape[0]
    cdef Py_ssize_t width = concentration.shape[1]
    cdef Py_ssize_t most = layout.largest.lengths[mode]
    cdef bint absorbs = unscaled is not None
    require(not absorbs or (unscaled.shape[0] == length and unscaled.shape[1] == width))

    means = np.empty((length, width))
    squares = np.zeros((3, width, width))
    cdef Matrix mean = take_whole(means)
    cdef double[:, :, ::1] stacked = squares
    cdef Matrix spread = view_matrix(&stacked[0, 0, 0], width, width)
    cdef Matrix ridge = view_matrix(&stacked[1, 0, 0], width, width)
    cdef Matrix absorbed = view_matrix(&stacked[2, 0, 0], width, width)
    cdef double[:, ::1] spectra = np.empty((N_SPECTRA + most, most))
    cdef Decomposer svd = Decomposer(length, most)
    cdef FrameNormaliser frame = FrameNormaliser(length, most)
    cdef Matrix projection
    cdef double divergence = 0
    cdef bint has_succeeded = True
    cdef Py_ssize_t block, rank

    with nogil:
        for block in range(layout.n_blocks):
            rank = layout.get_rank(block, mode)
            has_succeeded = svd.decompose(layout.take_block(take_whole(concentration), block, mode))
            if not has_succeeded:
                break
            divergence += find_spectra(frame, svd.values, rank, spectra)
            svd.compose(&spectra[MEAN_LENGTHS, 0], layout.take_block(mean, block, mode))
            svd.put_on_columns(&spectra[SLACK, 0], layout.take_pair(spread, block, block, mode))
            svd.put_on_columns(&spectra[RIDGE, 0], layout.take_pair(ridge, block, block, mode))
            if absorbs:
                projection = view_matrix(&spectra[N_SPECTRA, 0], rank, rank)
                multiply(svd.left, layout.take_block(take_whole(unscaled), block, mode), projection)
                multiply(
                    svd.scale_right(&spectra[INVERSE_LENGTHS, 0]),
                    projection,
                    layout.take_pair(absorbed, block, block, mode),
                )
    if not has_succeeded:
        raise np.linalg.LinAlgError("SVD did not converge")
    return means, squares[0], squares[1], squares[2], divergence


def fit_frames_in_turn(
    BlockLayout layout,
    Py_ssize_t mode,
    double[:, ::1] concentration,
    double[:, ::1] mean,
    const double[:, ::1] coupling,
):
    """Do what ``orthonormal.fit_frames_in_turn`` does."""
    require_factor(layout, concentration, mode)
    require_factor(layout, mean, mode)
    require(mean.shape[0] == concentration.shape[0])
    layout.require_square(take_whole(coupling), mode)
    cdef Py_ssize_t length = mean.shape[0]
    cdef Py_ssize_t most = layout.largest.lengths[mode]
    cdef double[:, ::1] spectra = np.empty((N_SPECTRA, most))
    cdef Decomposer svd = Decomposer(length, most)
    cdef FrameNormaliser frame = FrameNormaliser(length, most)
    cdef Matrix means = take_whole(mean)
    cdef Matrix own
    cdef Py_ssize_t block

    for block in range(layout.n_blocks):
        own = layout.take_block(take_whole(concentration), block, mode)
        multiply(means, layout.take_block(take_whole(coupling), block, mode), own, -1, True)
        if not svd.decompose(own):
            raise np.linalg.LinAlgError("SVD did not converge")
        find_spectra(frame, svd.values, own.n_columns, spectra)
        svd.compose(&spectra[MEAN_LENGTHS, 0], layout.take_block(means, block, mode))


def split_polar(BlockLayout layout, Py_ssize_t mode, const double[:, ::1] factor):
    """Return what ``Structure.split_polar`` does."""
    require_factor(layout, factor, mode)
    cdef Py_ssize_t most = layout.largest.lengths[mode]
    frames = np.empty((factor.shape[0], factor.shape[1]))
    stretches = np.zeros((factor.shape[1], factor.shape[1]))
    cdef Matrix all_frames = take_whole(frames)
    cdef Matrix all_stretches = take_whole(stretches)
    cdef double[::1] ones = np.ones(most)
    cdef Decomposer svd = Decomposer(factor.shape[0], most)
    cdef Py_ssize_t block

    for block in range(layout.n_blocks):
        if not svd.decompose(layout.take_block(take_whole(factor), block, mode)):
            raise np.linalg.LinAlgError("SVD did not converge")
        svd.compose(&ones[0], layout.take_block(all_frames, block, mode))
        svd.put_on_columns(svd.values, layout.take_pair(all_stretches, block, block, mode))
    return frames, stretches
