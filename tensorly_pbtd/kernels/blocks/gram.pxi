# Inner products between the blocks, one pair at a time, from the factors' Gram matrices.


@cython.final
cdef class BlockGrams:
    """The compiled counterpart of a ``GramForm``, whose matrices must be symmetric."""

    cdef BlockLayout layout
    cdef Matrices grams
    cdef Py_ssize_t largest_core

    def __init__(self, BlockLayout layout, grams):
        cdef Py_ssize_t mode
        self.layout = layout
        self.grams = Matrices(grams)
        require(len(grams) == layout.order)
        for mode in range(layout.order):
            layout.require_square(self.grams.of[mode], mode)
        self.largest_core = count_entries(&layout.largest, 0, layout.order)

    cdef const double* carry_core(
        self, const double* core, Py_ssize_t to, Py_ssize_t of, Py_ssize_t skip, Room room,
        Shape* shape,
    ) noexcept nogil:
        """Return one block's core times its Gram matrices with another, in all modes but one."""
        cdef const double* tensor = core + self.layout.first_elements[of]
        cdef Matrix between
        cdef Py_ssize_t mode

        self.layout.read_shape(of, shape)
        for mode in range(self.layout.order):
            if mode != skip:
                between = self.layout.take_pair(self.grams.of[mode], to, of, mode)
                tensor = room.multiply_mode(tensor, shape, mode, between)
        return tensor

    def apply(self, const double[::1] core):
        """Return A @ core."""
        cdef BlockLayout layout = self.layout
        require(core.shape[0] == layout.size)
        result = np.zeros(layout.size)
        cdef double[::1] image = result
        cdef Room room = Room(self.largest_core)
        cdef const double* carried
        cdef Shape shape
        cdef Py_ssize_t to, of, first, element

        with nogil:
            for to in range(layout.n_blocks):
                first = layout.first_elements[to]
                for of in range(layout.n_blocks):
                    carried = self.carry_core(&core[0], to, of, -1, room, &shape)
                    for element in range(first, layout.first_elements[to + 1]):
                        image[element] += carried[element - first]
        return result

    def find_rows(self, Py_ssize_t mode, const double[::1] core):
        """Return H, the matrix of the normal equations for a row of this mode."""
        cdef BlockLayout layout = self.layout
        require(0 <= mode < layout.order and core.shape[0] == layout.size)
        cdef Py_ssize_t width = layout.get_width(mode)
        result = np.empty((width, width))
        cdef double[:, ::1] quadratic = result
        cdef Matrix whole = take_whole(quadratic)
        cdef Room room = Room(self.largest_core)
        cdef const double* carried
        cdef Shape shape
        cdef Py_ssize_t to, of, r, s

        with nogil:
            for to in range(layout.n_blocks):
                for of in range(to + 1):
                    carried = self.carry_core(&core[0], to, of, mode, room, &shape)
                    contract_other_modes(
                        &core[layout.first_elements[to]],
                        carried,
                        &shape,
                        mode,
                        layout.take_pair(whole, to, of, mode),
                    )
            for r in range(width):
                for s in range(r):
                    quadratic[s, r] = quadratic[r, s]
        return result
