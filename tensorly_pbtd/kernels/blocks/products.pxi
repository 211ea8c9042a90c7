# Products of small tensors with matrices. A tensor is a pointer to its entries in C order.
#
# These routines cannot check an index. Whatever Python calls checks the shapes of its arrays first.

cdef enum:
    # No NumPy array has more axes.
    MOST_MODES = 64


cdef struct Shape:
    Py_ssize_t order
    Py_ssize_t lengths[MOST_MODES]


cdef inline Matrix view_matrix(
    const double* first, Py_ssize_t n_rows, Py_ssize_t n_columns
) noexcept nogil:
    """Return the numbers from ``first`` on, read as a matrix of this shape."""
    return Matrix(<double*> first, n_rows, n_columns, n_columns, False)


cdef inline Matrix take_part(
    Matrix whole, Py_ssize_t row, Py_ssize_t n_rows, Py_ssize_t column, Py_ssize_t n_columns
) noexcept nogil:
    """Return the part of a matrix that starts at this row and column."""
    return Matrix(whole.first + row * whole.stride + column, n_rows, n_columns, whole.stride, False)


cdef inline Py_ssize_t count_entries(
    const Shape* shape, Py_ssize_t start, Py_ssize_t stop
) noexcept nogil:
    """Return the product of the lengths of the modes from ``start`` up to ``stop``."""
    cdef Py_ssize_t count = 1
    cdef Py_ssize_t mode
    for mode in range(start, stop):
        count *= shape.lengths[mode]
    return count


cdef void multiply_mode(
    const double* tensor, Shape* shape, Py_ssize_t mode, Matrix matrix, double* out
) noexcept nogil:
    """Multiply a tensor along one mode by a matrix (out, in), and change ``shape`` to match."""
    cdef Py_ssize_t before = count_entries(shape, 0, mode)
    cdef Py_ssize_t after = count_entries(shape, mode + 1, shape.order)
    cdef Py_ssize_t n_in = shape.lengths[mode]
    cdef Py_ssize_t n_out = matrix.n_columns if matrix.is_transposed else matrix.n_rows
    cdef Py_ssize_t slab

    shape.lengths[mode] = n_out
    if after == 1:
        multiply(
            view_matrix(tensor, before, n_in), transpose(matrix), view_matrix(out, before, n_out)
        )
        return
    for slab in range(before):
        multiply(
            matrix,
            view_matrix(tensor + slab * n_in * after, n_in, after),
            view_matrix(out + slab * n_out * after, n_out, after),
        )


cdef void contract_other_modes(
    const double* left, const double* right, const Shape* shape, Py_ssize_t mode, Matrix out
) noexcept nogil:
    """Write the inner product of each slice of ``left`` with each of ``right``, along a mode.

    Both have this shape, except that their lengths in that mode are the two sides of ``out``.
    """
    cdef Py_ssize_t before = count_entries(shape, 0, mode)
    cdef Py_ssize_t after = count_entries(shape, mode + 1, shape.order)
    cdef Py_ssize_t n_left = out.n_rows
    cdef Py_ssize_t n_right = out.n_columns
    cdef Py_ssize_t slab

    if after == 1:
        multiply(
            transpose(view_matrix(left, before, n_left)), view_matrix(right, before, n_right), out
        )
        return
    for slab in range(before):
        multiply(
            view_matrix(left + slab * n_left * after, n_left, after),
            transpose(view_matrix(right + slab * n_right * after, n_right, after)),
            out,
            1,
            slab > 0,
        )


@cython.final
cdef class Room:
    """Room for a chain of products, each of which reads what the one before it wrote."""

    cdef double* halves
    cdef Py_ssize_t size
    cdef bint is_second_next

    def __cinit__(self, Py_ssize_t size):
        self.size = size
        self.halves = <double*> PyMem_Malloc(2 * size * sizeof(double))
        if self.halves == NULL:
            raise MemoryError

    def __dealloc__(self):
        PyMem_Free(self.halves)

    cdef const double* multiply_mode(
        self, const double* tensor, Shape* shape, Py_ssize_t mode, Matrix matrix
    ) noexcept nogil:
        """Return a tensor's product along one mode. It lasts until the next product but one."""
        cdef double* out = self.halves + self.size * self.is_second_next
        self.is_second_next = not self.is_second_next
        multiply_mode(tensor, shape, mode, matrix, out)
        return out


@cython.final
cdef class Matrices:
    """A matrix for each mode, held so that it can be read without the interpreter's lock."""

    cdef Matrix of[MOST_MODES]
    cdef list arrays

    def __init__(self, arrays):
        self.arrays = [np.ascontiguousarray(array, dtype=float) for array in arrays]
        require(len(self.arrays) <= MOST_MODES)
        for mode, array in enumerate(self.arrays):
            self.of[mode] = take_whole(array)


cdef int require(bint is_met) except -1:
    """Refuse arrays that a routine would read beyond."""
    if not is_met:
        raise ValueError("The arrays do not have the shapes that their structure needs.")
    return 0
