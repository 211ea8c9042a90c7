# Products and inverses of small matrices, without the interpreter's lock.
#
# Slicing a memoryview costs as much as a small product does. So a part of an array is described by
# a plain ``Matrix``. The functions that make one look up its last element, which lets a build with
# bounds checks catch a part that does not fit.

from libc.math cimport log, sqrt
from scipy.linalg.cython_blas cimport dgemm, dgemv

cdef enum:
    # Up to this many multiplications, a loop is done before BLAS has read its arguments.
    MOST_IN_A_LOOP = 96


cdef struct Matrix:
    # Rows of ``n_columns`` numbers, ``stride`` apart. ``is_transposed`` swaps their meaning.
    double* first
    Py_ssize_t n_rows
    Py_ssize_t n_columns
    Py_ssize_t stride
    bint is_transposed


cdef inline Matrix take_columns(
    const double[:, ::1] array, Py_ssize_t start, Py_ssize_t stop
) noexcept nogil:
    """Return ``array[:, start:stop]``."""
    return take_corner(array, array.shape[0], start, stop)


cdef inline Matrix take_corner(
    const double[:, ::1] array, Py_ssize_t n_rows, Py_ssize_t start, Py_ssize_t stop
) noexcept nogil:
    """Return ``array[:n_rows, start:stop]``."""
    cdef Py_ssize_t stride = array.shape[1]
    cdef double* last = <double*> &array[n_rows - 1, stop - 1]
    cdef double* first = last - (n_rows - 1) * stride - (stop - start - 1)
    return Matrix(first, n_rows, stop - start, stride, False)


cdef inline Matrix take_whole(const double[:, ::1] array) noexcept nogil:
    """Return all of ``array``."""
    return take_columns(array, 0, array.shape[1])


cdef inline Matrix fold_row(
    const double[:, ::1] array,
    Py_ssize_t row,
    Py_ssize_t start,
    Py_ssize_t n_rows,
    Py_ssize_t n_columns,
) noexcept nogil:
    """Return the entries of one row from ``start`` on, read as a matrix of this shape."""
    cdef Py_ssize_t size = n_rows * n_columns
    cdef double* last = <double*> &array[row, start + size - 1]
    return Matrix(last - (size - 1), n_rows, n_columns, n_columns, False)


cdef inline Matrix transpose(Matrix matrix) noexcept nogil:
    """Return the transpose, which shares the same numbers."""
    matrix.is_transposed = not matrix.is_transposed
    return matrix


cdef inline void multiply_in_a_loop(
    Matrix left, Matrix right, Matrix out, Py_ssize_t n_inner, double sign, bint adds
) noexcept nogil:
    """Do what ``multiply`` does, for matrices that are too small for BLAS."""
    cdef Py_ssize_t left_down = 1 if left.is_transposed else left.stride
    cdef Py_ssize_t left_across = left.stride if left.is_transposed else 1
    cdef Py_ssize_t right_down = 1 if right.is_transposed else right.stride
    cdef Py_ssize_t right_across = right.stride if right.is_transposed else 1
    cdef Py_ssize_t i, j, k
    cdef double total

    for i in range(out.n_rows):
        for j in range(out.n_columns):
            total = 0
            for k in range(n_inner):
                total += (
                    left.first[i * left_down + k * left_across]
                    * right.first[k * right_down + j * right_across]
                )
            total *= sign
            if adds:
                total += out.first[i * out.stride + j]
            out.first[i * out.stride + j] = total


cdef inline void multiply_with_blas(
    Matrix left, Matrix right, Matrix out, Py_ssize_t n_inner, double sign, bint adds
) noexcept nogil:
    """Do what ``multiply`` does, in BLAS.

    BLAS reads by columns, and so sees each matrix transposed. It is therefore asked for the
    transposed product. Its sizes have 32 bits, which ``CPProblem`` has checked.
    """
    cdef char left_form = b"T" if left.is_transposed else b"N"
    cdef char right_form = b"T" if right.is_transposed else b"N"
    cdef int m = <int> out.n_columns
    cdef int n = <int> out.n_rows
    cdef int k = <int> n_inner
    cdef int left_stride = <int> left.stride
    cdef int right_stride = <int> right.stride
    cdef int out_stride = <int> out.stride
    cdef int one = 1
    cdef double kept = adds

    if n > 1:
        dgemm(
            &right_form, &left_form, &m, &n, &k, &sign,
            right.first, &right_stride, left.first, &left_stride, &kept, out.first, &out_stride,
        )
        return
    m = <int> right.n_columns
    n = <int> right.n_rows
    dgemv(
        &right_form, &m, &n, &sign, right.first, &right_stride,
        left.first, &left_stride if left.is_transposed else &one, &kept, out.first, &one,
    )


cdef inline void multiply(
    Matrix left, Matrix right, Matrix out, double sign=1, bint adds=False
) noexcept nogil:
    """Write ``sign * left @ right`` to ``out``, or with ``adds``, add it to what is there."""
    cdef Py_ssize_t n_inner = left.n_rows if left.is_transposed else left.n_columns
    if out.n_rows * out.n_columns * n_inner <= MOST_IN_A_LOOP:
        multiply_in_a_loop(left, right, out, n_inner, sign, adds)
    else:
        multiply_with_blas(left, right, out, n_inner, sign, adds)


cdef inline Py_ssize_t number_pair(Py_ssize_t r, Py_ssize_t s) noexcept nogil:
    """Return where entry (r, s) of a symmetric matrix lies when its lower triangle is packed."""
    if r < s:
        return s * (s + 1) // 2 + r
    return r * (r + 1) // 2 + s


cdef double invert_positive_definite(double[:, ::1] matrix, double[:, ::1] root) noexcept nogil:
    """Replace a matrix with its inverse, and return the logarithm of its determinant.

    ``root`` is room for its Cholesky factor. A matrix that is not positive definite gives NaN.
    LAPACK's two calls would take several times as long at the usual ranks, and a tensor with
    scattered holes has a matrix for each row.
    """
    cdef Py_ssize_t size = matrix.shape[0]
    cdef Py_ssize_t i, j, k
    cdef double total
    cdef double log_determinant = 0

    # The Cholesky factor, with the reciprocals on its diagonal.
    for i in range(size):
        for j in range(i + 1):
            total = matrix[i, j]
            for k in range(j):
                total -= root[i, k] * root[j, k]
            if j < i:
                root[i, j] = total * root[j, j]
            else:
                root[i, i] = 1 / sqrt(total)
                log_determinant += log(total)

    # Its inverse, transposed into the upper triangle.
    for j in range(size):
        for i in range(j + 1, size):
            total = 0
            for k in range(j, i):
                total += root[i, k] * root[j, k]
            root[j, i] = -total * root[i, i]

    for i in range(size):
        for j in range(i + 1):
            total = 0
            for k in range(i, size):
                total += root[i, k] * root[j, k]
            matrix[i, j] = total
            matrix[j, i] = total
    return log_determinant
