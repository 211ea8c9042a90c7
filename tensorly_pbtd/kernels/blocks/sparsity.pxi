# The sparse prior on the cores: its precisions, and the rotations that suit it.

from libc.math cimport rint
from scipy.linalg.cython_lapack cimport dgesv


def solve_precision_cubics(
    double shape,
    const double[::1] scaled_rate,
    const double[::1] signal_to_noise,
    Py_ssize_t most_steps,
    double tolerance,
):
    """Return what ``cores.precisions._find_precision_ratio`` does, which explains the cubic."""
    require(scaled_rate.shape[0] == signal_to_noise.shape[0])
    result = np.empty(scaled_rate.shape[0])
    cdef double[::1] ratios = result
    cdef double c0 = 1 + 2 * shape
    cdef double c1, c2, c3, ratio, step
    cdef Py_ssize_t element, _

    for element in range(ratios.shape[0]):
        c3 = scaled_rate[element]
        c2 = 2 * (c3 - shape)
        c1 = c3 + signal_to_noise[element] - 1 - 4 * shape
        ratio = min(c0 / c3, 1 + 2 * shape / c3 + 1.1 / sqrt(c3))
        if c1 > 3 * sqrt(c0 * max(-c2, 0)):
            ratio = min(ratio, c0 / max(c1, 1e-9))
        for _ in range(most_steps):
            step = ((c3 * ratio + c2) * ratio + c1) * ratio - c0
            step /= max((3 * c3 * ratio + 2 * c2) * ratio + c1, 1e-9)
            ratio = max(ratio - step, ratio / 10)
            if fabs(step) < tolerance * ratio:
                break
        ratios[element] = ratio
    return result


# A product of shares is logged before it can underflow. One share is far above this.
cdef double LEAST_PRODUCT = 1e-150


def assess_sparsity(
    const double[::1] scores, double floor, const double[::1] table, double table_steps
):
    """Return what ``rotation._Descent.assess`` does, for flattened scores."""
    result = np.empty(scores.shape[0])
    cdef double[::1] shares = result
    cdef double table_end = (table.shape[0] - 1) / table_steps
    cdef double cost = 0
    cdef double product = 1  # of the shares whose logarithm is still to be taken
    cdef double square, share
    cdef Py_ssize_t element

    with nogil:
        for element in range(scores.shape[0]):
            square = scores[element] * scores[element]
            if square < table_end:
                share = table[<Py_ssize_t> (square * table_steps)]
            else:
                share = 1 / (square + (floor + 1e-9))
            shares[element] = share
            cost += share * (square + floor / (1 - share))
            product *= share
            if product < LEAST_PRODUCT:
                cost -= log(product)
                product = 1
    return (cost - log(product)) / 2, result


@cython.final
cdef class Turner:
    """The steps of ``rotation._Descent``, for a batch of cores of one shape.

    A core's rotations lie end to end in one row, mode after mode, and so do its planes and speeds.

    Attributes
    ----------
    starts : where each mode's matrix starts in such a row, or -1 if the mode does not turn
    parts : for the present core, the weights times the scores, and the squared scores
    small : room for three matrices over a mode's columns
    """

    cdef Shape shape
    cdef Py_ssize_t size
    cdef Py_ssize_t starts[MOST_MODES]
    cdef const double[:, ::1] planes
    cdef double grid
    cdef double[:, ::1] parts
    cdef double[:, ::1] small
    cdef int[::1] pivots
    cdef Room room

    def __init__(self, shape, modes, const double[:, ::1] planes, double grid):
        cdef Py_ssize_t start = 0
        require(len(shape) <= MOST_MODES)
        self.shape.order = len(shape)
        for mode, rank in enumerate(shape):
            self.shape.lengths[mode] = rank
            self.starts[mode] = start if mode in modes else -1
            start += rank * rank * (mode in modes)
        require(planes.shape[1] == start)
        self.size = math.prod(shape)
        self.planes = planes
        self.grid = grid
        self.parts = np.empty((2, self.size))
        self.small = np.empty((3, max(shape) ** 2))
        self.pivots = np.empty(max(shape), dtype=np.intc)
        self.room = Room(self.size)

    cdef Matrix find_turn(
        self,
        const double* scores,
        const double* weights,
        Py_ssize_t mode,
        const double* plane,
        double* speeds,
        double stride,
    ) noexcept nogil:
        """Add one mode's angles to its speeds, and return the rotation by those."""
        cdef int rank = <int> self.shape.lengths[mode]
        cdef double* slope = &self.small[0, 0]
        cdef double* curve = &self.small[1, 0]
        cdef double angle, half
        cdef int status
        cdef Py_ssize_t i, j, here, mirrored

        contract_other_modes(
            &self.parts[0, 0], scores, &self.shape, mode, view_matrix(slope, rank, rank)
        )
        contract_other_modes(
            weights, &self.parts[1, 0], &self.shape, mode, view_matrix(curve, rank, rank)
        )
        for i in range(rank):
            for j in range(i):
                here = i * rank + j
                mirrored = j * rank + i
                angle = (slope[mirrored] - slope[here]) / (curve[here] + curve[mirrored] + 1e-9)
                speeds[here] += stride * plane[here] * angle
                speeds[mirrored] = -speeds[here]

        # Cayley's transform. Its two factors commute, so LAPACK may see both transposed.
        cdef double* less = slope
        cdef double* turn = &self.small[2, 0]
        for here in range(rank * rank):
            half = rint(speeds[here] / (2 * self.grid)) * self.grid
            less[here] = -half
            turn[here] = half
        for i in range(rank):
            less[i * rank + i] = 1
            turn[i * rank + i] = 1
        dgesv(&rank, &rank, less, &rank, &self.pivots[0], turn, &rank, &status)
        return view_matrix(turn, rank, rank)

    def step(
        self,
        const double[:, ::1] scores,
        const double[:, ::1] weights,
        const double[:, ::1] rotations,
        double[:, ::1] speeds,
        double stride,
    ):
        """Return the scores and the rotations after one step, whose angles add to ``speeds``."""
        cdef Py_ssize_t count = self.planes.shape[0]
        cdef Py_ssize_t n_angles = self.planes.shape[1]
        require(scores.shape[0] == weights.shape[0] == count)
        require(rotations.shape[0] == speeds.shape[0] == count)
        require(scores.shape[1] == weights.shape[1] == self.size)
        require(rotations.shape[1] == speeds.shape[1] == n_angles)
        results = np.empty((count, self.size)), np.empty((count, n_angles))
        cdef double[:, ::1] new_scores = results[0]
        cdef double[:, ::1] new_rotations = results[1]
        cdef const double* turned
        cdef Matrix turn
        cdef Py_ssize_t block, element, mode, start, rank

        with nogil:
            for block in range(count):
                for element in range(self.size):
                    self.parts[0, element] = weights[block, element] * scores[block, element]
                    self.parts[1, element] = scores[block, element] * scores[block, element]
                turned = &scores[block, 0]
                for mode in range(self.shape.order):
                    start = self.starts[mode]
                    rank = self.shape.lengths[mode]
                    if start < 0:
                        continue
                    turn = self.find_turn(
                        &scores[block, 0], &weights[block, 0], mode,
                        &self.planes[block, start], &speeds[block, start], stride,
                    )
                    turned = self.room.multiply_mode(turned, &self.shape, mode, turn)
                    multiply(
                        turn,
                        view_matrix(&rotations[block, start], rank, rank),
                        view_matrix(&new_rotations[block, start], rank, rank),
                    )
                memcpy(&new_scores[block, 0], turned, self.size * sizeof(double))
        return results
