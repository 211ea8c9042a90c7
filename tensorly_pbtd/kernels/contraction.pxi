# The products of a tensor with one vector in each mode, for many sets of vectors at once.


@cython.final
cdef class Contraction:
    """The contractions that a sweep needs of one tensor, in two passes over it.

    It serves the data, with one set of vectors for each component. It also serves the mask, with
    one set for each pair of components. A sweep calls ``begin``, and then for each mode in turn
    ``gather``, an update of that mode's vectors, and ``contract``.

    Attributes
    ----------
    values : (length of the first mode, product of the other lengths)
    starts : (order + 1,), where each mode's entries begin in ``vectors`` and ``gathered``
    vectors : (sets, sum of the lengths), which the caller fills in
    gathered : like ``vectors``, the tensor contracted with the vectors of all other modes
    later_sizes : (order,), the product of the lengths of the modes after each one
    later_starts : (order,), where each mode's part of the next two arrays begins
    designs : for each mode, the Khatri-Rao product of the vectors of all later modes
    partials : for each mode, the tensor contracted with the vectors of the modes up to it
    """

    cdef const double[:, ::1] values
    cdef const Py_ssize_t[::1] starts
    cdef const Py_ssize_t[::1] later_sizes
    cdef const Py_ssize_t[::1] later_starts
    cdef double[:, ::1] vectors
    cdef double[:, ::1] gathered
    cdef double[:, ::1] designs
    cdef double[:, ::1] partials

    def __init__(self, Unfolding tensor, Py_ssize_t n_sets):
        self.values = tensor.values
        self.starts = tensor.starts
        self.later_sizes = tensor.later_sizes
        self.later_starts = tensor.later_starts
        self.vectors = np.empty((n_sets, tensor.total_length))
        self.gathered = np.empty((n_sets, tensor.total_length))
        self.designs = np.empty((n_sets, tensor.total_later_size))
        self.partials = np.empty((n_sets, tensor.total_later_size))

    cdef void begin(self) noexcept nogil:
        """Form the designs from the vectors of all modes but the first."""
        cdef double[:, ::1] designs = self.designs
        cdef Py_ssize_t order = self.later_sizes.shape[0]
        cdef Py_ssize_t mode, size, source, target, c, i, j
        cdef double entry

        for c in range(designs.shape[0]):
            designs[c, self.later_starts[order - 1]] = 1
            for mode in range(order - 1, 0, -1):
                size = self.later_sizes[mode]
                source = self.later_starts[mode]
                target = self.later_starts[mode - 1]
                for i in range(self.starts[mode], self.starts[mode + 1]):
                    entry = self.vectors[c, i]
                    for j in range(size):
                        designs[c, target + j] = entry * designs[c, source + j]
                    target += size

    cdef inline Matrix get_first_design(self) noexcept nogil:
        """Return what the first mode's vectors multiply, with a row for each set."""
        return take_columns(self.designs, 0, self.later_sizes[0])

    cdef inline Matrix get_remainder(self, Py_ssize_t mode, Py_ssize_t c) noexcept nogil:
        """Return what set ``c`` of the earlier modes leaves, unfolded along this mode."""
        cdef Py_ssize_t length = self.starts[mode + 1] - self.starts[mode]
        return fold_row(
            self.partials, c, self.later_starts[mode - 1], length, self.later_sizes[mode]
        )

    cdef void gather(self, Py_ssize_t mode) noexcept nogil:
        """Contract all other modes, and write the result to this mode's part of ``gathered``."""
        cdef Py_ssize_t start = self.starts[mode]
        cdef Py_ssize_t length = self.starts[mode + 1] - start
        cdef Py_ssize_t c

        if mode == 0:
            multiply(
                self.get_first_design(),
                transpose(take_whole(self.values)),
                take_columns(self.gathered, 0, length),
            )
            return
        for c in range(self.vectors.shape[0]):
            multiply(
                fold_row(self.designs, c, self.later_starts[mode], 1, self.later_sizes[mode]),
                transpose(self.get_remainder(mode, c)),
                fold_row(self.gathered, c, start, 1, length),
            )

    cdef void contract(self, Py_ssize_t mode) noexcept nogil:
        """Contract this mode too, with its new vectors."""
        cdef Py_ssize_t start = self.starts[mode]
        cdef Py_ssize_t length = self.starts[mode + 1] - start
        cdef Py_ssize_t c

        if mode == 0:
            multiply(
                take_columns(self.vectors, 0, length),
                take_whole(self.values),
                take_columns(self.partials, 0, self.later_sizes[0]),
            )
            return
        for c in range(self.vectors.shape[0]):
            multiply(
                fold_row(self.vectors, c, start, 1, length),
                self.get_remainder(mode, c),
                fold_row(self.partials, c, self.later_starts[mode], 1, self.later_sizes[mode]),
            )

    cdef inline double get_total(self, Py_ssize_t c) noexcept nogil:
        """Return the tensor contracted with set ``c`` in every mode, after the last contraction."""
        return self.partials[c, self.partials.shape[1] - 1]
