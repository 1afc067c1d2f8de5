/* What the kernels share. The caller checks every shape. */

#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#define EACH(i, count) for (int64_t i = 0; i < (count); i++)

static inline int64_t least(int64_t a, int64_t b) { return a < b ? a : b; }
static inline int64_t most(int64_t a, int64_t b) { return a > b ? a : b; }
static inline void clear(double *out, int64_t count)
{
    memset(out, 0, (size_t)count * sizeof *out);
}

static inline void copy(double *out, const double *given, int64_t count)
{
    memcpy(out, given, (size_t)count * sizeof *out);
}

static inline void add_product(
    double *restrict out, double factor, const double *first, const double *second, int64_t count)
{
    EACH(i, count) out[i] += factor * first[i] * second[i];
}
