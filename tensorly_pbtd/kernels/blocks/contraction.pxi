# Products of block terms with the data. Mode 0 is the pivot, which a pass over the data contracts.


cdef Room make_room(BlockLayout layout, Matrices factors):
    """Check the factors, and return room for a block's slices of the pivot, at any stage."""
    cdef Py_ssize_t size = layout.largest.lengths[0]
    cdef Py_ssize_t mode

    require(len(factors.arrays) == layout.order)
    for mode in range(1, layout.order):
        require(factors.of[mode].n_columns == layout.get_width(mode))
        size *= max(factors.of[mode].n_rows, layout.largest.lengths[mode])
    return Room(size)


cdef Py_ssize_t count_slice_entries(BlockLayout layout, Matrices factors) noexcept:
    """Return the number of entries in a slice of the pivot."""
    cdef Py_ssize_t count = 1
    cdef Py_ssize_t mode
    for mode in range(1, layout.order):
        count *= factors.of[mode].n_rows
    return count


def make_design(BlockLayout layout, const double[::1] core, arrays):
    """Return the cores times the factors of all modes but the pivot, a row for each column."""
    cdef Matrices factors = Matrices(arrays)
    cdef Room room = make_room(layout, factors)
    require(core.shape[0] == layout.size)
    result = np.empty((layout.get_width(0), count_slice_entries(layout, factors)))
    cdef double[:, ::1] design = result
    cdef const double* tensor
    cdef Shape shape
    cdef Py_ssize_t block, mode

    with nogil:
        for block in range(layout.n_blocks):
            layout.read_shape(block, &shape)
            tensor = &core[layout.first_elements[block]]
            # The last modes go first, while their many small products are still few.
            for mode in range(layout.order - 1, 1, -1):
                tensor = room.multiply_mode(
                    tensor, &shape, mode, layout.take_block(factors.of[mode], block, mode)
                )
            multiply_mode(
                tensor,
                &shape,
                1,
                layout.take_block(factors.of[1], block, 1),
                &design[layout.first_columns[block, 0], 0],
            )
    return result


cdef const double* project_block(
    BlockLayout layout,
    const double[:, ::1] partial,
    Matrices factors,
    Py_ssize_t block,
    Py_ssize_t kept,
    Room room,
    Shape* shape,
) noexcept nogil:
    """Return a block's rows of ``partial``, contracted with its factors in all modes but one."""
    cdef const double* tensor = &partial[layout.first_columns[block, 0], 0]
    cdef Matrix columns
    cdef Py_ssize_t mode

    layout.read_shape(block, shape)
    for mode in range(1, layout.order):
        shape.lengths[mode] = factors.of[mode].n_rows
    for mode in range(1, layout.order):
        if mode != kept:
            columns = layout.take_block(factors.of[mode], block, mode)
            tensor = room.multiply_mode(tensor, shape, mode, transpose(columns))
    return tensor


cdef int require_partial(
    BlockLayout layout, const double[:, ::1] partial, Matrices factors
) except -1:
    require(partial.shape[0] == layout.get_width(0))
    return require(partial.shape[1] == count_slice_entries(layout, factors))


def contract_rows(
    BlockLayout layout, const double[:, ::1] partial, const double[::1] core, arrays,
    Py_ssize_t mode,
):
    """Return each slice of a mode, other than the pivot, times what its columns multiply.

    ``partial`` is the tensor with the pivot contracted, and has a row for each of its columns.
    """
    cdef Matrices factors = Matrices(arrays)
    cdef Room room = make_room(layout, factors)
    require_partial(layout, partial, factors)
    require(0 < mode < layout.order and core.shape[0] == layout.size)
    result = np.empty((factors.of[mode].n_rows, layout.get_width(mode)))
    cdef Matrix rows = take_whole(result)
    cdef const double* tensor
    cdef Shape shape
    cdef Py_ssize_t block

    with nogil:
        for block in range(layout.n_blocks):
            tensor = project_block(layout, partial, factors, block, mode, room, &shape)
            contract_other_modes(
                tensor,
                &core[layout.first_elements[block]],
                &shape,
                mode,
                layout.take_block(rows, block, mode),
            )
    return result


def project_on_elements(BlockLayout layout, const double[:, ::1] partial, arrays):
    """Return the tensor's projection on each core element, from the same ``partial``."""
    cdef Matrices factors = Matrices(arrays)
    cdef Room room = make_room(layout, factors)
    require_partial(layout, partial, factors)
    result = np.empty(layout.size)
    cdef double[::1] projection = result
    cdef const double* tensor
    cdef Shape shape
    cdef Py_ssize_t block

    with nogil:
        for block in range(layout.n_blocks):
            tensor = project_block(layout, partial, factors, block, 0, room, &shape)
            memcpy(
                &projection[layout.first_elements[block]],
                tensor,
                count_entries(&shape, 0, shape.order) * sizeof(double),
            )
    return result
