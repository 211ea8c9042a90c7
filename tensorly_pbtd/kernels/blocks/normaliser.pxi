# The matrix von Mises-Fisher normaliser. ``distributions/normaliser.py`` explains each term.

from libc.math cimport M_PI, cos, exp, hypot, log1p, sin
from scipy.special.cython_special cimport gammaln

from tensorly_pbtd.distributions import normaliser

cdef double EXPANSION_FROM = normaliser.EXPANSION_FROM
cdef double ONSET = normaliser.ONSET
cdef double SQUARER_ONSET = normaliser.SQUARER_ONSET
cdef double SQUARE_MARGIN = normaliser.SQUARE_MARGIN
cdef Py_ssize_t SERIES_TERMS = normaliser.SERIES_TERMS
cdef double[:, ::1] DEBYE = normaliser.tabulate_debye()


cdef struct Normaliser:
    double deficit  # the concentration less the log normaliser
    double gap  # one less the mean's length


cdef Normaliser expand_sphere(double order, double s) noexcept nogil:
    """Return the normaliser of a unit vector, by Debye's uniform expansion."""
    cdef double radius = hypot(order, s)
    cdef double excess = order * order / (radius + s)
    cdef double ratio = (order / radius) ** 2
    cdef double series = 0
    cdef double slope = 0
    cdef double leading = 1
    cdef double power
    cdef Py_ssize_t k, j

    for k in range(DEBYE.shape[0]):
        power = leading
        for j in range(k + 1):
            series += DEBYE[k, j] * power
            slope += DEBYE[k, j] * power * (k + 2 * j)
            power *= ratio
        leading /= radius
    cdef double deficit = (
        order * log((order + radius) / 2)
        + log(2 * M_PI * radius / (series * series)) / 2
        - (excess + gammaln(order + 1))
    )
    cdef double gap = (order + excess) / (order + radius)
    return Normaliser(deficit, gap + s / (radius * radius) * (0.5 + slope / series))


cdef Normaliser sum_sphere(double order, double s) noexcept nogil:
    """Return the normaliser of a unit vector, by its power series."""
    cdef double term = 1
    cdef double total = 0
    cdef double weighted = 1 / (order + 1)
    cdef Py_ssize_t k

    for k in range(1, SERIES_TERMS + 1):
        term *= s * s / 4 / (k * (order + k))
        total += term
        weighted += term / (order + 1 + k)
        if term < 1e-18 * total:
            break
    return Normaliser(s - log1p(total), 1 - s / 2 * weighted / (1 + total))


cdef Normaliser normalise_sphere(Py_ssize_t length, double s) noexcept nogil:
    """Return the normaliser of a unit vector of this length and concentration."""
    cdef double order = length / 2.0 - 1
    cdef double tail
    if length == 1:
        tail = exp(-2 * s)
        return Normaliser(M_LN2 - log1p(tail), 2 * tail / (1 + tail))
    if s < (EXPANSION_FROM if order < EXPANSION_FROM else 1):
        return sum_sphere(order, s)
    return expand_sphere(order, s)


cdef struct Column:
    # What is known of one singular value of a frame's concentration.
    double value
    double gap
    Normaliser alone  # as if there were no other column
    double saddle  # the square of Butler and Wood's saddle point
    double rest  # one less that
    double saddle_slope
    double share  # the probability that the column counts as concentrated
    double share_slope


cdef double add_pair_terms(Py_ssize_t length, Column* columns, Py_ssize_t width) noexcept nogil:
    """Add the terms of Laplace's approximation to the gaps, and return those of the deficit."""
    cdef double half = length / 2.0
    cdef double deficit = 0
    cdef double radius, pair
    cdef Column* own
    cdef Py_ssize_t i, j

    for i in range(width):
        own = &columns[i]
        radius = hypot(half, own.value)
        own.rest = length / (radius + half)
        own.saddle = (own.value / (radius + half)) ** 2
        own.saddle_slope = own.rest * own.value / (radius * (radius + half))
    for i in range(width):
        own = &columns[i]
        for j in range(i):
            pair = own.rest + own.saddle * columns[j].rest
            deficit += log(pair) / 2
            own.gap -= own.saddle_slope * columns[j].saddle / pair / 2
            columns[j].gap -= columns[j].saddle_slope * own.saddle / pair / 2
    return deficit


cdef Normaliser find_squarer_error(
    Py_ssize_t length, Column* own, Py_ssize_t n_others
) noexcept nogil:
    """Return what the pair terms miss of a column beside so many concentrated ones."""
    cdef Normaliser smaller = normalise_sphere(length - n_others, own.value)
    cdef double error = own.alone.deficit - smaller.deficit + n_others * log(own.rest) / 2
    cdef double slope = own.alone.gap - smaller.gap - n_others * own.saddle_slope / own.rest / 2
    cdef double square = own.value * own.value
    if n_others == length - 1:
        error += SQUARE_MARGIN * square / (1 + square) ** 1.5
        slope += SQUARE_MARGIN * own.value * (2 - square) / (1 + square) ** 2.5
    return Normaliser(error, slope)


cdef inline double complex invert(double complex z) noexcept nogil:
    return z.conjugate() * (1 / (z.real * z.real + z.imag * z.imag))


@cython.final
cdef class FrameNormaliser:
    """The normaliser of frames of one length, with room for up to some number of columns.

    Sums over the number k of concentrated columns become sums over roots of unity.

    Attributes
    ----------
    columns : those of the present frame
    steps : what the pair terms miss when one more column joins k
    roots : the roots of unity
    errors, slopes : (columns, k), each column's own correction beside k others, and its slope
    """

    cdef Py_ssize_t length
    cdef Column* columns
    cdef double complex* roots
    cdef double* steps
    cdef double* errors
    cdef double* slopes

    def __cinit__(self, Py_ssize_t length, Py_ssize_t most):
        self.length = length
        self.columns = <Column*> PyMem_Malloc(most * sizeof(Column))
        self.roots = <double complex*> PyMem_Malloc((2 * most + 2) * sizeof(double complex))
        self.steps = <double*> PyMem_Malloc(most * (1 + 2 * most) * sizeof(double))
        if self.columns == NULL or self.roots == NULL or self.steps == NULL:
            raise MemoryError
        self.errors = self.steps + most
        self.slopes = self.errors + most * most

    def __dealloc__(self):
        PyMem_Free(self.columns)
        PyMem_Free(self.roots)
        PyMem_Free(self.steps)

    cdef void tabulate(self, Py_ssize_t width, Py_ssize_t n_roots) noexcept nogil:
        """Fill in the roots, the steps, and each column's share and errors."""
        cdef Py_ssize_t length = self.length
        cdef Py_ssize_t first_squarer = length // 2 + 1
        cdef double onset = length * (SQUARER_ONSET if width > first_squarer else ONSET)
        cdef double radius, angle
        cdef Normaliser error
        cdef Column* own
        cdef Py_ssize_t i, k

        for k in range(n_roots):
            angle = 2 * M_PI * k / n_roots
            self.roots[k] = cos(angle) + 1j * sin(angle)
        for k in range(width):
            self.steps[k] = gammaln((length - k) / 2.0) - gammaln(length / 2.0)
            self.steps[k] += k * log(length / 2.0) / 2
        for i in range(width):
            own = &self.columns[i]
            radius = hypot(onset, own.value)
            own.share = 1 - onset / radius
            own.share_slope = onset * own.value / (radius * radius * radius)
            for k in range(first_squarer, width):
                error = find_squarer_error(length, own, k)
                self.errors[i * width + k] = error.deficit - self.steps[k] * own.share
                self.slopes[i * width + k] = error.gap - self.steps[k] * own.share_slope

    cdef double complex transform(
        self, const double* values, Py_ssize_t width, Py_ssize_t root, Py_ssize_t n_roots
    ) noexcept nogil:
        """Return one root's weight for these values, which only the squarer counts k have."""
        cdef double complex total = 0
        cdef Py_ssize_t k
        for k in range(self.length // 2 + 1, width):
            total += values[k] * self.roots[k * root % n_roots].conjugate()
        return total * (1.0 / n_roots)

    cdef double correct_at_root(
        self, Py_ssize_t width, Py_ssize_t root, Py_ssize_t n_roots, double times
    ) noexcept nogil:
        """Take so many ``times`` one root's term from the gaps, and return that of the deficit."""
        cdef double complex* owns = self.roots + n_roots
        cdef double complex shift = self.roots[root] - 1
        cdef double complex product = 1
        cdef double complex weight = 0
        cdef double complex others, slope
        cdef double missing = 0
        cdef Column* column
        cdef Py_ssize_t i

        for i in range(width):
            column = &self.columns[i]
            missing += self.steps[i]
            weight += missing / n_roots * self.roots[(i + 1) * root % n_roots].conjugate()
            owns[i] = self.transform(self.errors + i * width, width, root, n_roots)
            owns[i] *= invert(1 + column.share * shift)
            weight += owns[i]
            product *= 1 + column.share * shift
        for i in range(width):
            column = &self.columns[i]
            others = product * invert(1 + column.share * shift)
            slope = self.transform(self.slopes + i * width, width, root, n_roots)
            slope += column.share_slope * (weight - owns[i]) * shift
            column.gap -= times * (others * slope).real
        return times * (product * weight).real

    cdef double normalise(self, Py_ssize_t width) noexcept nogil:
        """Find the gaps of the first columns from their values, and return the deficit."""
        cdef Py_ssize_t n_roots = width + 1 + width % 2
        cdef double deficit = 0
        cdef Py_ssize_t i, root

        for i in range(width):
            self.columns[i].alone = normalise_sphere(self.length, self.columns[i].value)
            self.columns[i].gap = self.columns[i].alone.gap
            deficit += self.columns[i].alone.deficit
        if width == 1:
            return deficit
        deficit += add_pair_terms(self.length, self.columns, width)
        self.tabulate(width, n_roots)
        # Each root but the first stands for its conjugate too.
        for root in range(n_roots // 2 + 1):
            deficit -= self.correct_at_root(width, root, n_roots, 2 if root else 1)
        for i in range(width):
            self.columns[i].gap = max(self.columns[i].gap, 0)
        return deficit
