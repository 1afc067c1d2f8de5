/* Least squares of any rank, by the one-sided Jacobi SVD (Hestenes, 1958). */

/* A column that cancels to this share of its terms is taken for zero. */
#define RANK BY_PRECISION(1e-12, 4e-6)
/* The rotations converge quadratically, and seldom need half as many sweeps. */
#define JACOBI_SWEEPS 30

/* A matrix, which becomes U with orthogonal columns, where matrix * V = U. `weights` has one over
   the squared length of each column of U. Where it has 0, that column of V is in the null space. */
typedef struct {
    int rows, columns;
    real *U, *V, *weights;
} demo_svd;

static real demo_column_dot(const demo_svd *d, int j, int k)
{
    real sum = 0;
    EACH(i, d->rows) sum += d->U[i * d->columns + j] * d->U[i * d->columns + k];
    return sum;
}

static void demo_rotate(int rows, int columns, real *first, real *second, real cosine, real sine)
{
    EACH(i, rows) {
        const real a = first[i * columns], b = second[i * columns];
        first[i * columns] = cosine * a - sine * b, second[i * columns] = sine * a + cosine * b;
    }
}

static void demo_decompose(const demo_svd *d)
{
    const int n = d->columns;
    real *noise = d->weights; /* The squared length below which a column is zero. */
    int has_rotated = 1;
    EACH(j, n) {
        noise[j] = RANK * RANK * demo_column_dot(d, j, j);
        EACH(k, n) d->V[j * n + k] = (real)(j == k);
    }
    for (int sweep = 0; sweep < JACOBI_SWEEPS && has_rotated; sweep++) {
        has_rotated = 0;
        EACH(k, n)
            EACH(j, k) {
                const real a = demo_column_dot(d, j, j), b = demo_column_dot(d, k, k);
                const real both = demo_column_dot(d, j, k), first = noise[j], second = noise[k];
                if (a <= first || b <= second) continue;
                if (!(ABS(both) > 4 * EPS * MATH(sqrt)(a) * MATH(sqrt)(b))) continue;
                const real angle = (b - a) / (2 * both);
                const real tangent = (angle < 0 ? -1 : 1) / (ABS(angle) + MATH(hypot)(1, angle));
                const real cosine = 1 / MATH(sqrt)(1 + tangent * tangent), sine = cosine * tangent;
                demo_rotate(d->rows, n, d->U + j, d->U + k, cosine, sine);
                demo_rotate(n, n, d->V + j, d->V + k, cosine, sine);
                noise[j] = cosine * cosine * first + sine * sine * second;
                noise[k] = sine * sine * first + cosine * cosine * second;
                has_rotated = 1;
            }
    }
    EACH(j, n) {
        const real length = demo_column_dot(d, j, j);
        d->weights[j] = length > noise[j] ? 1 / length : 0;
    }
}

/* The shortest x that brings matrix * x nearest to b. */
static void demo_fit(const demo_svd *d, const real *b, real *x)
{
    demo_clear(d->columns, x);
    EACH(j, d->columns) {
        real share = 0;
        EACH(i, d->rows) share += d->U[i * d->columns + j] * b[i];
        EACH(k, d->columns) x[k] += d->V[k * d->columns + j] * (share * d->weights[j]);
    }
}
