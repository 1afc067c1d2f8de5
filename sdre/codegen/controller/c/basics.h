/* Short names for this file, and dense linear algebra. Matrices are stored by rows. */

#ifdef __FAST_MATH__
#error "Compile without -ffast-math, which removes the checks for NaN."
#endif
#ifdef __GNUC__
#pragma GCC diagnostic ignored "-Wunused-function" /* Few controllers need every routine. */
#endif

#include <float.h>
#include <math.h>
#include <string.h>

typedef demo_real real;

/* States, inputs, readings, estimates, integrals, and the states of the design. */
enum {
    NY = DEMO_STATES,
    NU = DEMO_INPUTS,
    NR = DEMO_READINGS,
    NE = DEMO_ESTIMATES,
    NZ = DEMO_INTEGRALS,
    NX = DEMO_DESIGNED
};

#if DEMO_REGULATOR_SINGLE
#define MATH(name) name##f
#define BY_PRECISION(in_double, in_single) ((real)(in_single))
#else
#define MATH(name) name
#define BY_PRECISION(in_double, in_single) (in_double)
#endif
#define EPS BY_PRECISION(DBL_EPSILON, FLT_EPSILON)
#define ABS MATH(fabs)
#define TURN ((real)6.283185307179586477)
#define EACH(i, count) for (int i = 0; i < (count); i++)

static real demo_larger(real a, real b) { return a > b ? a : b; }

static real demo_clipped(real value, real low, real high)
{
    return value < low ? low : value > high ? high : value;
}

static void demo_copy(int count, real *out, const real *given) { EACH(i, count) out[i] = given[i]; }

static void demo_clear(int count, real *out) { EACH(i, count) out[i] = 0; }

static int demo_is_finite(int count, const real *values)
{
    EACH(i, count)
        if (!isfinite(values[i])) return 0;
    return 1;
}

static real demo_largest(int count, const real *values)
{
    real largest = 0;
    EACH(i, count) largest = demo_larger(largest, ABS(values[i]));
    return largest;
}

static real demo_dot(int count, const real *a, const real *b)
{
    real sum = 0;
    EACH(i, count) sum += a[i] * b[i];
    return sum;
}

/* out = matrix * vector. */
static void demo_apply(int rows, int columns, real *out, const real *matrix, const real *vector)
{
    EACH(i, rows) out[i] = demo_dot(columns, matrix + i * columns, vector);
}

/* out = left * right. */
static void
demo_product(int rows, int inner, int columns, real *out, const real *left, const real *right)
{
    demo_clear(rows * columns, out);
    EACH(i, rows)
        EACH(k, inner)
            EACH(j, columns) out[i * columns + j] += left[i * inner + k] * right[k * columns + j];
}

/* out += left * right'. */
static void
demo_add_outer(int rows, int inner, int columns, real *out, const real *left, const real *right)
{
    EACH(i, rows)
        EACH(j, columns)
            out[i * columns + j] += demo_dot(inner, left + i * inner, right + j * inner);
}

static void demo_transpose(int rows, int columns, real *out, const real *given)
{
    EACH(i, rows)
        EACH(j, columns) out[j * rows + i] = given[i * columns + j];
}

/* LU factors in place, with partial pivoting. A singular matrix shows in a solution's NaN. */
static void demo_factorise(int size, real *matrix, int *pivots)
{
    EACH(k, size) {
        real *row = matrix + k * size;
        int pivot = k;
        for (int i = k + 1; i < size; i++)
            if (ABS(matrix[i * size + k]) > ABS(matrix[pivot * size + k])) pivot = i;
        pivots[k] = pivot;
        EACH(j, size) {
            const real kept = row[j];
            row[j] = matrix[pivot * size + j], matrix[pivot * size + j] = kept;
        }
        for (int i = k + 1; i < size; i++) {
            const real factor = matrix[i * size + k] /= row[k];
            for (int j = k + 1; j < size; j++) matrix[i * size + j] -= factor * row[j];
        }
    }
}

static void demo_solve(int size, const real *factors, const int *pivots, real *x)
{
    EACH(k, size) {
        const real entry = x[pivots[k]];
        x[pivots[k]] = x[k];
        x[k] = entry - demo_dot(k, factors + k * size, x);
    }
    for (int k = size - 1; k >= 0; k--) {
        const real *row = factors + k * size;
        x[k] = (x[k] - demo_dot(size - k - 1, row + k + 1, x + k + 1)) / row[k];
    }
}
