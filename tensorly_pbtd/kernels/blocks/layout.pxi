# Where the blocks lie, and what is done to their cores alone.


@cython.final
cdef class BlockLayout:
    """The compiled counterpart of a ``Structure``. It never changes, so threads can share it.

    Attributes
    ----------
    first_columns : (blocks + 1, order), each block's first column in each mode, and then the widths
    first_elements : (blocks + 1,), the same for the vector of all cores
    largest : the largest rank of any block, in each mode
    """

    cdef Py_ssize_t order
    cdef Py_ssize_t n_blocks
    cdef Py_ssize_t size
    cdef Py_ssize_t[:, ::1] first_columns
    cdef Py_ssize_t[::1] first_elements
    cdef Shape largest

    def __init__(self, ranks):
        table = np.array([(0,) * len(ranks[0]), *ranks], dtype=np.intp)
        self.n_blocks = len(ranks)
        self.order = table.shape[1]
        require(2 <= self.order <= MOST_MODES and table[1:].min() >= 1)
        self.first_columns = table.cumsum(0)
        self.first_elements = table.prod(1).cumsum()
        self.size = self.first_elements[self.n_blocks]
        self.largest.order = self.order
        for mode, rank in enumerate(table.max(0)):
            self.largest.lengths[mode] = rank

    cdef inline Py_ssize_t get_width(self, Py_ssize_t mode) noexcept nogil:
        return self.first_columns[self.n_blocks, mode]

    cdef inline Py_ssize_t get_rank(self, Py_ssize_t block, Py_ssize_t mode) noexcept nogil:
        return self.first_columns[block + 1, mode] - self.first_columns[block, mode]

    cdef inline void read_shape(self, Py_ssize_t block, Shape* shape) noexcept nogil:
        """Write the shape of a block's core."""
        cdef Py_ssize_t mode
        shape.order = self.order
        for mode in range(self.order):
            shape.lengths[mode] = self.get_rank(block, mode)

    cdef inline Matrix take_block(
        self, Matrix factor, Py_ssize_t block, Py_ssize_t mode
    ) noexcept nogil:
        """Return a block's columns of a mode's factor."""
        cdef Py_ssize_t first = self.first_columns[block, mode]
        return take_part(factor, 0, factor.n_rows, first, self.get_rank(block, mode))

    cdef inline Matrix take_pair(
        self, Matrix square, Py_ssize_t one, Py_ssize_t other, Py_ssize_t mode
    ) noexcept nogil:
        """Return one block's rows and another's columns of a matrix over a mode's columns."""
        return take_part(
            square,
            self.first_columns[one, mode],
            self.get_rank(one, mode),
            self.first_columns[other, mode],
            self.get_rank(other, mode),
        )

    cdef int require_square(self, Matrix matrix, Py_ssize_t mode) except -1:
        """Refuse a matrix that lacks a row and a column for each of a mode's columns."""
        require(0 <= mode < self.order)
        return require(matrix.n_rows == matrix.n_columns == self.get_width(mode))


def transform_cores(BlockLayout layout, const double[::1] core, matrix, Py_ssize_t mode):
    """Return what ``Structure.transform_core`` does."""
    cdef const double[:, ::1] entries = np.ascontiguousarray(matrix, dtype=float)
    cdef Matrix square = take_whole(entries)
    layout.require_square(square, mode)
    require(core.shape[0] == layout.size)
    result = np.empty(layout.size)
    cdef double[::1] out = result
    cdef Shape shape
    cdef Py_ssize_t block, first

    for block in range(layout.n_blocks):
        layout.read_shape(block, &shape)
        first = layout.first_elements[block]
        multiply_mode(
            &core[first], &shape, mode, layout.take_pair(square, block, block, mode), &out[first]
        )
    return result


def multiply_slices(
    BlockLayout layout, const double[::1] left, const double[::1] right, Py_ssize_t mode
):
    """Return what ``Structure.multiply_slices`` does."""
    require(0 <= mode < layout.order and left.shape[0] == right.shape[0] == layout.size)
    result = np.zeros((layout.get_width(mode),) * 2)
    cdef Matrix out = take_whole(result)
    cdef Shape shape
    cdef Py_ssize_t block, first

    for block in range(layout.n_blocks):
        layout.read_shape(block, &shape)
        first = layout.first_elements[block]
        contract_other_modes(
            &left[first], &right[first], &shape, mode, layout.take_pair(out, block, block, mode)
        )
    return result
