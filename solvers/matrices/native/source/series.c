/* Chebyshev series in a matrix with few diagonals, or in a tridiagonal one's inverse. */

#include "common.h"

/* A recurrence sweeps this many rows through all its terms, so that they stay in the cache. */
enum { TILE = 1024 };

static inline int64_t index_at(const void *indices, int is_wide, int64_t i)
{
    return is_wide ? ((const int64_t *)indices)[i] : ((const int32_t *)indices)[i];
}

/* From CSR: the offsets >= 0 and those diagonals, with Gershgorin's two bounds after room for
   `limit` of them. Returns their number, or 0 unless the matrix is exactly symmetric and has so
   few. */
int64_t sdre_symmetric_diagonals(
    int64_t size, const void *starts, const void *columns, int64_t is_wide, const double *values,
    int64_t limit, int64_t *restrict offsets, double *restrict diagonals)
{
    int64_t count = 1, unmatched = 0;
    double low = INFINITY, high = -INFINITY;
    offsets[0] = 0, clear(diagonals, size);
    EACH(i, size) {
        double radius = 0;
        for (int64_t entry = index_at(starts, is_wide, i); entry < index_at(starts, is_wide, i + 1);
             entry++) {
            int64_t column = index_at(columns, is_wide, entry), offset = column - i, k = 0;
            int64_t gap = offset < 0 ? -offset : offset;
            double value = values[entry];
            while (k < count && offsets[k] != gap) k++;
            if (k == limit || column < 0 || column >= size) return 0;
            if (k == count) offsets[count++] = gap, clear(diagonals + k * size, size);
            if (offset >= 0) diagonals[k * size + i] = value;
            else if (diagonals[k * size + column] != value) return 0;
            if (offset != 0 && value != 0) radius += fabs(value), unmatched += offset > 0 ? 1 : -1;
        }
        if (diagonals[i] - radius < low) low = diagonals[i] - radius;
        if (diagonals[i] + radius > high) high = diagonals[i] + radius;
    }
    diagonals[limit * size] = low, diagonals[limit * size + 1] = high;
    return unmatched ? 0 : count;
}

/* The sum of weights[k] T_k(S) v, for 2S = stretch * M - centre * I and a symmetric M. `out` takes
   it, and then the last two T_k(S) v, the even one first.

   Each tile leans back by the bandwidth from term to term, so it finds its neighbours ready. */
void sdre_series_of_diagonals(
    int64_t size, const int64_t *offsets, int64_t count, const double *diagonals,
    const double *weights, int64_t degree, double stretch, double centre, const double *vector,
    double *out)
{
    double *restrict total = out, *terms = out + size;
    int64_t width = 0, tile;
    EACH(d, count) width = most(width, offsets[d]);
    tile = most(TILE, 2 * width);
    EACH(i, size) total[i] = weights[0] * vector[i];
    copy(terms, vector, size), clear(terms + size, size);
    for (int64_t start = 0; start < size + degree * width; start += tile) {
        for (int64_t k = 1; k <= degree; k++) {
            int64_t first = most(start - k * width, 0),
                    last = least(start + tile - k * width, size);
            double *old = terms + (k - 1) % 2 * size, *new = terms + k % 2 * size;
            double half = k == 1 ? 0.5 : 1, weight = weights[k], factor = -half * stretch;
            for (int64_t d = 1; d < count && first < last; d++) {
                const double *beside = diagonals + d * size;
                int64_t gap = offsets[d], top = most(first, gap), bottom = least(last, size - gap);
                if (first < bottom)
                    add_product(
                        new + first, factor, beside + first, old + first + gap, bottom - first);
                if (top < last)
                    add_product(new + top, factor, beside + top - gap, old + top - gap, last - top);
            }
            for (int64_t i = first; i < last; i++) {
                new[i] = half * (stretch * diagonals[i] - centre) * old[i] - new[i];
                total[i] += weight * new[i];
            }
        }
    }
}

/* A recurrence waits for its last value, so that one must enter in a single instruction. */
static inline double multiply_add(double factor, double last, double rest)
{
#ifdef FP_FAST_FMA
    return fma(factor, last, rest);
#else
    return factor * last + rest;
#endif
}

static void solve_twisted(
    int64_t size, const double *inverse, const double *link, const double *right,
    double *restrict out)
{
    int64_t middle = size / 2, pairs = size - 1 - middle;
    double above = 0, below = 0;
    EACH(i, pairs) {
        int64_t j = size - 1 - i;
        out[i] = right[i] + above, out[j] = right[j] + below;
        above = multiply_add(link[i], above, link[i] * right[i]);
        below = multiply_add(link[j], below, link[j] * right[j]);
    }
    if (pairs < middle) out[pairs] = right[pairs] + above, above = link[pairs] * out[pairs];
    out[middle] = above = below = (right[middle] + above + below) * inverse[middle];
    if (pairs < middle) out[pairs] = above = out[pairs] * inverse[pairs] + link[pairs] * above;
    for (int64_t j = middle + 1; j < size; j++) {
        int64_t i = size - 1 - j;
        out[i] = above = multiply_add(link[i], above, out[i] * inverse[i]);
        out[j] = below = multiply_add(link[j], below, out[j] * inverse[j]);
    }
}

static void
times_tridiagonal(int64_t size, const double *on, const double *vector, double *restrict out)
{
    const double *beside = on + size;
    out[0] = on[0] * vector[0] + beside[0] * vector[1];
    for (int64_t i = 1; i < size - 1; i++)
        out[i] = beside[i - 1] * vector[i - 1] + on[i] * vector[i] + beside[i] * vector[i + 1];
    out[size - 1] = beside[size - 2] * vector[size - 2] + on[size - 1] * vector[size - 1];
}

/* M times that sum, for M = inv(shift * I - A) > 0 and a tridiagonal A with the main and upper
   diagonals `on`. With those of a `mass` E, the sum is in EM. `out` is as above, and `work` holds
   three vectors, or four with a mass.

   A is eliminated from both ends towards the middle, which gives two independent recurrences. */
void sdre_series_of_resolvent(
    int64_t size, const double *on, double shift, const double *mass, const double *weights,
    int64_t degree, double stretch, double centre, const double *vector, double *out, double *work)
{
    const double *beside = on + size;
    double *inverse = work, *link = work + size, *total = work + 2 * size, *terms = out + size;
    double *image = mass ? work + 3 * size : out, above = 0, below = 0;
    int64_t middle = size / 2, pairs = size - 1 - middle;
    EACH(i, middle) {
        int64_t j = size - 1 - i;
        inverse[i] = 1 / (shift - on[i] - above);
        link[i] = beside[i] * inverse[i], above = link[i] * beside[i];
        if (i == pairs) break;
        inverse[j] = 1 / (shift - on[j] - below);
        link[j] = beside[j - 1] * inverse[j], below = link[j] * beside[j - 1];
    }
    inverse[middle] = 1 / (shift - on[middle] - above - below);
    EACH(i, size) total[i] = weights[0] * vector[i];
    copy(terms, vector, size), clear(terms + size, size);
    for (int64_t k = 1; k <= degree; k++) {
        double *old = terms + (k - 1) % 2 * size, *new = terms + k % 2 * size;
        double half = k == 1 ? 0.5 : 1, weight = weights[k];
        solve_twisted(size, inverse, link, old, out);
        if (mass) times_tridiagonal(size, mass, out, image);
        EACH(i, size) {
            new[i] = half * (stretch * image[i] - centre * old[i]) - new[i];
            total[i] += weight * new[i];
        }
    }
    solve_twisted(size, inverse, link, total, out);
}
