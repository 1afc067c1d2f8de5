/* The solver's storage, and its dense linear algebra. Matrices are stored by rows. */

#include <float.h>
#include <math.h>
#include <string.h>

#if RICCATI_SINGLE
#define RICCATI_MATH(name) name##f
#define RICCATI_EPS FLT_EPSILON
#define RICCATI_DIGITS FLT_MANT_DIG
#else
#define RICCATI_MATH(name) name
#define RICCATI_EPS DBL_EPSILON
#define RICCATI_DIGITS DBL_MANT_DIG
#endif
#define RICCATI_ABS RICCATI_MATH(fabs)
#define RICCATI_ROOT_EPS RICCATI_MATH(sqrt)(RICCATI_EPS)
#define RICCATI_EACH(i, count) for (int i = 0; i < (count); i++)

/* These refer to the solver `s`. */
#ifdef RICCATI_STATES
#define RICCATI_N ((void)s, RICCATI_STATES)
#define RICCATI_M ((void)s, RICCATI_INPUTS)
#else
#define RICCATI_N (s->n)
#define RICCATI_M (s->m)
#endif
#define RICCATI_ROW RICCATI_PADDED(RICCATI_N)
#define RICCATI_AREA (RICCATI_N * RICCATI_ROW)
#define RICCATI_AT(matrix, i, j) (matrix)[(i) * RICCATI_ROW + (j)]
#define RICCATI_SQUARE(k) (s->data + (k) * RICCATI_AREA)
#define RICCATI_THIN(k) (RICCATI_SQUARE(RICCATI_SQUARES) + (k) * RICCATI_M * RICCATI_ROW)
#define RICCATI_VECTOR(k) (RICCATI_THIN(6) + (k) * RICCATI_ROW)

/* The equation, in scaled states and without its cross term. In discrete time, A and the closed
   loop are the change over a step: adding the identity would round a slow mode away. */
#define RICCATI_A RICCATI_SQUARE(0)
#define RICCATI_Q RICCATI_SQUARE(1)
#define RICCATI_X RICCATI_SQUARE(2)
#define RICCATI_LOOP RICCATI_SQUARE(3)
#define RICCATI_RESIDUAL RICCATI_SQUARE(4)
#define RICCATI_SIZES RICCATI_SQUARE(5)       /* |A| + |B||K| */
#define RICCATI_CERTIFICATE RICCATI_SQUARE(6) /* A Lyapunov matrix of the closed loop */
#define RICCATI_RESOLVENT RICCATI_SQUARE(7)
#define RICCATI_WORK(k) RICCATI_SQUARE(8 + (k)) /* Five of them */
#define RICCATI_POWER(k) RICCATI_SQUARE(13 + (k))
#define RICCATI_BT RICCATI_THIN(0)    /* B' */
#define RICCATI_H RICCATI_THIN(1)     /* inv(R) B' */
#define RICCATI_CROSS RICCATI_THIN(2) /* inv(R) S' */
#define RICCATI_K RICCATI_THIN(3)
#define RICCATI_THIN_WORK(k) RICCATI_THIN(4 + (k)) /* Two of them */
#define RICCATI_SCALE RICCATI_VECTOR(0)            /* A state is this times the scaled one */
#define RICCATI_UNSCALE RICCATI_VECTOR(1)          /* Its reciprocal */
#define RICCATI_LEAST RICCATI_VECTOR(2)            /* The least X[i][i] that this scaling suits */
#define RICCATI_TERMS RICCATI_VECTOR(3)            /* The sizes of the equation's terms, by row */
#define RICCATI_WEIGHTS RICCATI_VECTOR(4)          /* Their reciprocals */
#define RICCATI_Q_TERMS RICCATI_VECTOR(5)          /* The share of Q and the cross term in them */
#define RICCATI_VECTOR_WORK(k) RICCATI_VECTOR(6 + (k)) /* Three of them */
#define RICCATI_INPUT_SCALE RICCATI_VECTOR(9)          /* An input is this times the scaled one */
#define RICCATI_INPUT_WORK (RICCATI_INPUT_SCALE + RICCATI_M) /* Inputs by inputs */

#if defined(__GNUC__) && RICCATI_PADDING > 1
#if RICCATI_PADDING == 8
#define RICCATI_LANES 8
#elif RICCATI_SINGLE || defined(__AVX__)
#define RICCATI_LANES 4
#else
#define RICCATI_LANES 2
#endif
typedef riccati_real riccati_lanes __attribute__((
    vector_size(RICCATI_LANES * sizeof(riccati_real)), aligned(sizeof(riccati_real)), may_alias));
#define RICCATI_INLINE static inline __attribute__((always_inline))
#define RICCATI_UNROLLED(i, count) _Pragma("GCC unroll 4") RICCATI_EACH(i, count)
#else
#define RICCATI_LANES 1
typedef riccati_real riccati_lanes;
#define RICCATI_INLINE static inline
#define RICCATI_UNROLLED RICCATI_EACH
#endif
/* For the smallest plants, a call costs as much as the arithmetic. */
#if defined(RICCATI_STATES) && RICCATI_STATES <= 4
#define RICCATI_KERNEL RICCATI_INLINE
#else
#define RICCATI_KERNEL static inline
#endif
#define RICCATI_LANE(row, j) (*(riccati_lanes *)((row) + (j) * RICCATI_LANES))
#define RICCATI_READ(row, j) (*(const riccati_lanes *)((row) + (j) * RICCATI_LANES))

static inline riccati_real riccati_max(riccati_real a, riccati_real b) { return a > b ? a : b; }

/* out = base + factor * left * right, where left[i][k] is at i * down + k * along. */
typedef struct {
    riccati_real *out;
    const riccati_real *base, *left, *right;
    riccati_real factor;
    int down, along, inner;
} riccati_operands;

/* A block of that product, small enough for the registers. */
RICCATI_INLINE void riccati_block(
    const riccati_solver *s, const riccati_operands *p, int top, int first, int rows, int width)
{
    const riccati_lanes zero = {0};
    riccati_lanes sum[4][3];
    RICCATI_UNROLLED(i, rows)
        RICCATI_UNROLLED(j, width) sum[i][j] = zero;
    RICCATI_EACH(k, p->inner)
        RICCATI_UNROLLED(i, rows) {
            riccati_real entry = p->left[(top + i) * p->down + k * p->along];
            RICCATI_UNROLLED(j, width)
                sum[i][j] += entry * RICCATI_READ(p->right + k * RICCATI_ROW, first + j);
        }
    RICCATI_UNROLLED(i, rows)
        RICCATI_UNROLLED(j, width) {
            int row = (top + i) * RICCATI_ROW;
            riccati_lanes value = p->factor * sum[i][j];
            if (p->base) value += RICCATI_READ(p->base + row, first + j);
            RICCATI_LANE(p->out + row, first + j) = value;
        }
}

RICCATI_INLINE void
riccati_strip(const riccati_solver *s, const riccati_operands *p, int top, int rows)
{
    int count = RICCATI_ROW / RICCATI_LANES, first = count - count % 3;
    RICCATI_EACH(j, count / 3) riccati_block(s, p, top, 3 * j, rows, 3);
    if (count % 3 == 2) riccati_block(s, p, top, first, rows, 2);
    if (count % 3 == 1) riccati_block(s, p, top, first, rows, 1);
}

RICCATI_KERNEL void riccati_multiply(const riccati_solver *s, riccati_operands p, int rows)
{
    int blocked = RICCATI_LANES > 1 ? rows - rows % 4 : 0;
    for (int top = 0; top < blocked; top += 4) riccati_strip(s, &p, top, 4);
    for (int top = blocked; top < rows; top++) riccati_strip(s, &p, top, 1);
}

/* out = base + left * right, for a square `right`. `base` may be NULL, or `out` itself. */
RICCATI_INLINE void riccati_product(
    const riccati_solver *s, riccati_real *out, const riccati_real *base, const riccati_real *left,
    const riccati_real *right, int rows)
{
    riccati_operands p = {out, base, left, right, 1, RICCATI_ROW, 1, RICCATI_N};
    riccati_multiply(s, p, rows);
}

/* out = base + factor * left' * right, where both have so many rows. */
RICCATI_INLINE void riccati_inner(
    const riccati_solver *s, riccati_real *out, const riccati_real *base, riccati_real factor,
    const riccati_real *left, const riccati_real *right, int rows)
{
    riccati_operands p = {out, base, left, right, factor, 1, RICCATI_ROW, rows};
    riccati_multiply(s, p, RICCATI_N);
}

static inline void
riccati_copy(const riccati_solver *s, riccati_real *out, const riccati_real *given)
{
    memcpy(out, given, (size_t)RICCATI_AREA * sizeof *out);
}

/* out = factor * given + shift * I. */
static inline void riccati_affine(
    const riccati_solver *s, riccati_real *out, riccati_real factor, const riccati_real *given,
    riccati_real shift)
{
    RICCATI_EACH(j, RICCATI_AREA / RICCATI_LANES)
        RICCATI_LANE(out, j) = factor * RICCATI_READ(given, j);
    RICCATI_EACH(i, RICCATI_N) RICCATI_AT(out, i, i) += shift;
}

static inline void riccati_identity(const riccati_solver *s, riccati_real *out)
{
    memset(out, 0, (size_t)RICCATI_AREA * sizeof *out);
    RICCATI_EACH(i, RICCATI_N) RICCATI_AT(out, i, i) = 1;
}

static inline void
riccati_transpose(const riccati_solver *s, riccati_real *out, const riccati_real *given)
{
    RICCATI_EACH(i, RICCATI_N)
        RICCATI_EACH(j, RICCATI_ROW)
            RICCATI_AT(out, i, j) = j < RICCATI_N ? RICCATI_AT(given, j, i) : 0;
}

/* out += factor * (given + given'). */
RICCATI_KERNEL void riccati_add_symmetric(
    const riccati_solver *s, riccati_real *restrict out, riccati_real factor,
    const riccati_real *restrict given)
{
    RICCATI_EACH(i, RICCATI_N)
        RICCATI_EACH(j, RICCATI_N)
            RICCATI_AT(out, i, j) += factor * (RICCATI_AT(given, i, j) + RICCATI_AT(given, j, i));
}

RICCATI_INLINE riccati_real riccati_total(const riccati_lanes *lanes)
{
    riccati_real each[RICCATI_LANES], total = 0;
    memcpy(each, lanes, sizeof each);
    RICCATI_EACH(j, RICCATI_LANES) total += each[j];
    return total;
}

/* The sum of the entrywise product of so many rows. */
RICCATI_KERNEL riccati_real riccati_dot(
    const riccati_solver *s, const riccati_real *first, const riccati_real *second, int rows)
{
    riccati_lanes sum = {0};
    RICCATI_EACH(j, rows * RICCATI_ROW / RICCATI_LANES)
        sum += RICCATI_READ(first, j) * RICCATI_READ(second, j);
    return riccati_total(&sum);
}

/* row -= factor * other. The length is a whole number of lanes, unless the matrix is not padded. */
RICCATI_INLINE void riccati_subtract(
    riccati_real *row, riccati_real factor, const riccati_real *other, int from, int length)
{
    int whole = length / RICCATI_LANES;
    for (int j = from / RICCATI_LANES; j < whole; j++)
        RICCATI_LANE(row, j) -= factor * RICCATI_READ(other, j);
    for (int j = whole * RICCATI_LANES; j < length; j++) row[j] -= factor * other[j];
}

static inline void riccati_swap(riccati_real *first, riccati_real *second, int length)
{
    RICCATI_EACH(j, length) {
        riccati_real kept = first[j];
        first[j] = second[j], second[j] = kept;
    }
}

/* Gaussian elimination with partial pivoting, which leaves the pivots on the diagonal of `matrix`.
   `right`, unless NULL, becomes inv(matrix) * right. Returns whether the matrix is regular. */
RICCATI_KERNEL int riccati_divide(
    const riccati_solver *s, riccati_real *matrix, int size, int stride, riccati_real *right)
{
    RICCATI_EACH(k, size) {
        riccati_real *row = matrix + k * stride, inverse;
        int pivot = k;
        for (int i = k + 1; i < size; i++)
            if (RICCATI_ABS(matrix[i * stride + k]) > RICCATI_ABS(matrix[pivot * stride + k]))
                pivot = i;
        if (pivot != k) {
            riccati_swap(row, matrix + pivot * stride, stride);
            if (right)
                riccati_swap(right + k * RICCATI_ROW, right + pivot * RICCATI_ROW, RICCATI_ROW);
        }
        if (!(RICCATI_ABS(row[k]) > 0)) return 0;
        inverse = 1 / row[k];
        for (int i = k + 1; i < size; i++) {
            riccati_real factor = matrix[i * stride + k] * inverse;
            riccati_subtract(matrix + i * stride, factor, row, k, stride);
            if (right)
                riccati_subtract(
                    right + i * RICCATI_ROW, factor, right + k * RICCATI_ROW, 0, RICCATI_ROW);
        }
    }
    for (int k = size - 1; right && k >= 0; k--) {
        riccati_real *row = right + k * RICCATI_ROW, inverse = 1 / matrix[k * stride + k];
        RICCATI_EACH(j, RICCATI_ROW / RICCATI_LANES) RICCATI_LANE(row, j) *= inverse;
        RICCATI_EACH(i, k)
            riccati_subtract(right + i * RICCATI_ROW, matrix[i * stride + k], row, 0, RICCATI_ROW);
    }
    return 1;
}

/* The geometric mean of the eigenvalues' moduli, from the determinant. It overwrites the matrix. */
static inline riccati_real
riccati_mean_modulus(const riccati_solver *s, riccati_real *matrix, int size, int stride)
{
    riccati_real sum = 0;
    if (!riccati_divide(s, matrix, size, stride, NULL)) return 0;
    RICCATI_EACH(k, size) sum += RICCATI_MATH(log)(RICCATI_ABS(matrix[k * stride + k]));
    return RICCATI_MATH(exp)(sum / (riccati_real)size);
}

/* Whether a symmetric matrix is positive definite, by elimination, which overwrites it. */
RICCATI_KERNEL int riccati_is_definite(riccati_real *matrix, int size, int stride)
{
    RICCATI_EACH(k, size) {
        riccati_real *row = matrix + k * stride, inverse;
        if (!(row[k] > 0)) return 0;
        inverse = 1 / row[k];
        for (int i = k + 1; i < size; i++)
            riccati_subtract(matrix + i * stride, row[i] * inverse, row, i, stride);
    }
    return 1;
}
