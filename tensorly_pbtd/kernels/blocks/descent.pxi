# Non-negative least squares for a factor, one column at a time.


def descend_columns(
    const double[:, ::1] linear,
    const double[:, ::1] gram,
    double[:, ::1] columns,
    Py_ssize_t n_rounds,
    double least_share,
):
    """Do what ``alternating._descend_columns`` does."""
    cdef Py_ssize_t length = columns.shape[0]
    cdef Py_ssize_t width = columns.shape[1]
    require(linear.shape[0] == length and linear.shape[1] == width)
    require(gram.shape[0] == gram.shape[1] == width)
    cdef double slope, largest
    cdef Py_ssize_t _, r, i, s

    with nogil:
        for _ in range(n_rounds):
            for r in range(width):
                largest = 0
                for i in range(length):
                    slope = linear[i, r]
                    for s in range(width):
                        slope -= columns[i, s] * gram[r, s]
                    columns[i, r] += slope / gram[r, r]
                    largest = max(largest, fabs(columns[i, r]))
                for i in range(length):
                    if columns[i, r] < least_share * largest:
                        columns[i, r] = least_share * largest
