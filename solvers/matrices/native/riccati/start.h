/* The scaling of the states, and a first X from nothing. */

/* Balancing gains little after this many sweeps, each of which may move a state by any factor. */
#define RICCATI_SWEEPS 24

/* A power of two near the square root of a positive number. Scaling by it rounds nothing. */
static inline riccati_real riccati_rough_root(riccati_real value)
{
    int exponent;
    RICCATI_MATH(frexp)(value, &exponent);
    return RICCATI_MATH(ldexp)(1, (exponent - (exponent < 0)) / 2);
}

/* Multiply the unit of state i by `factor`, in the equation and in X. */
static inline void riccati_rescale(riccati_solver *s, int i, riccati_real factor)
{
    riccati_real inverse = 1 / factor;
    RICCATI_SCALE[i] *= factor, RICCATI_UNSCALE[i] *= inverse;
    RICCATI_EACH(j, RICCATI_N) {
        RICCATI_AT(RICCATI_A, j, i) *= factor, RICCATI_AT(RICCATI_A, i, j) *= inverse;
        RICCATI_AT(RICCATI_Q, j, i) *= factor, RICCATI_AT(RICCATI_Q, i, j) *= factor;
        RICCATI_AT(RICCATI_X, j, i) *= factor, RICCATI_AT(RICCATI_X, i, j) *= factor;
    }
    RICCATI_EACH(k, RICCATI_M)
        RICCATI_AT(RICCATI_BT, k, i) *= inverse, RICCATI_AT(RICCATI_H, k, i) *= inverse;
}

/* The least and the largest of the states' rates, in the balanced equation. */
typedef struct {
    riccati_real slow, fast;
} riccati_rates;

/* Balance the Hamiltonian matrix by a symplectic scaling (Benner).

   A state's own rate counts on both sides, so that one which is unobservable or uncontrollable is
   scaled only until its couplings are no larger than that rate. If it has none, the slowest serves.
 */
static inline riccati_rates riccati_balance(riccati_solver *s)
{
    riccati_rates rates = {0, 0};
    int has_moved = 1;
    for (int sweep = 0; sweep < RICCATI_SWEEPS && has_moved; sweep++) {
        riccati_real slowest = rates.slow;
        has_moved = sweep == 0, rates.slow = rates.fast = 0;
        RICCATI_EACH(i, RICCATI_N) {
            riccati_real column = RICCATI_ABS(RICCATI_AT(RICCATI_Q, i, i)), row = 0, factor;
            RICCATI_EACH(k, RICCATI_M)
                row += RICCATI_AT(RICCATI_BT, k, i) * RICCATI_AT(RICCATI_H, k, i);
            RICCATI_EACH(j, RICCATI_N) {
                column += RICCATI_ABS(RICCATI_AT(RICCATI_A, j, i));
                row += RICCATI_ABS(RICCATI_AT(RICCATI_A, i, j));
            }
            if (column > 0 && row > 0) {
                riccati_real rate = RICCATI_MATH(sqrt)(row) * RICCATI_MATH(sqrt)(column);
                if (rates.slow == 0 || rate < rates.slow) rates.slow = rate;
                rates.fast = riccati_max(rates.fast, rate);
            }
            if (column == 0) column = slowest;
            if (row == 0) row = slowest;
            if (!(column > 0 && row > 0 && isfinite(column + row))) continue;
            if (row <= 4 * column && column <= 4 * row) continue;
            /* Q and F move with the square of the factor, hence the fourth root. */
            factor = riccati_rough_root(RICCATI_MATH(sqrt)(row) / RICCATI_MATH(sqrt)(column));
            riccati_rescale(s, i, factor != 1 ? factor : row > column ? 2 : (riccati_real)0.5);
            has_moved = 1;
        }
    }
    if (rates.slow == 0) rates.slow = rates.fast = 1;
    return rates;
}

/* Scale X to a diagonal near 1. An entry at rounding level is a state that costs nothing. */
static inline void riccati_normalise(riccati_solver *s)
{
    riccati_real negligible = 0;
    RICCATI_EACH(i, RICCATI_N)
        negligible =
            riccati_max(negligible, RICCATI_EPS * RICCATI_ABS(RICCATI_AT(RICCATI_X, i, i)));
    RICCATI_EACH(i, RICCATI_N) {
        riccati_real entry = RICCATI_ABS(RICCATI_AT(RICCATI_X, i, i));
        RICCATI_LEAST[i] = entry > negligible ? (riccati_real)1 / RICCATI_RANGE : 0;
        if (negligible > 0)
            riccati_rescale(s, i, 1 / riccati_rough_root(riccati_max(entry, negligible)));
    }
}

/* The typical modulus of the closed loop's poles, which are eigenvalues of the Hamiltonian matrix.
   A weight `extra` on every state and input keeps a pole at zero from making it zero. */
static inline riccati_real riccati_typical_pole(riccati_solver *s, riccati_real extra)
{
    riccati_real *matrix = RICCATI_POWER(0), *F = RICCATI_WORK(0);
    int n = RICCATI_N;
    riccati_inner(s, F, NULL, 1, RICCATI_BT, RICCATI_H, RICCATI_M);
    RICCATI_EACH(i, n)
        RICCATI_EACH(j, n) {
            riccati_real *top = matrix + 2 * n * i + j, *bottom = top + 2 * n * n,
                         more = i == j ? extra : 0;
            top[0] = RICCATI_AT(RICCATI_A, i, j), top[n] = RICCATI_AT(F, i, j) + more;
            bottom[0] = RICCATI_AT(RICCATI_Q, i, j) + more,
            bottom[n] = -RICCATI_AT(RICCATI_A, j, i);
        }
    return riccati_mean_modulus(s, matrix, 2 * n, 2 * n);
}

/* Turn the continuous equation, with F in G and Q in X, into a discrete one with the same solution.
 */
static inline int
riccati_cayley(riccati_solver *s, riccati_real *E, riccati_real *G, riccati_real shift)
{
    riccati_real *S = RICCATI_WORK(0), *inverse = RICCATI_WORK(1), *T = RICCATI_WORK(2),
                 *W = RICCATI_WORK(3);
    riccati_affine(s, S, 1, RICCATI_A, -shift);
    riccati_copy(s, W, S);
    riccati_identity(s, inverse);
    if (!riccati_divide(s, W, RICCATI_N, RICCATI_ROW, inverse)) return 0;
    riccati_inner(s, T, NULL, 1, inverse, RICCATI_X, RICCATI_N);
    riccati_product(s, W, S, G, T, RICCATI_N);
    riccati_identity(s, E);
    if (!riccati_divide(s, W, RICCATI_N, RICCATI_ROW, E)) return 0;
    riccati_affine(s, E, 2 * shift, E, 0);
    riccati_product(s, RICCATI_X, NULL, T, E, RICCATI_N);
    riccati_product(s, W, NULL, E, G, RICCATI_N);
    riccati_transpose(s, S, inverse);
    riccati_product(s, G, NULL, W, S, RICCATI_N);
    riccati_affine(s, E, 1, E, 1);
    return 1;
}

/* X for the weight Q + extra * I, by structure-preserving doubling (Chu, Fan and Lin). */
static inline int riccati_double(riccati_solver *s, riccati_real extra, riccati_real shift)
{
    riccati_real *E = RICCATI_LOOP, *G = RICCATI_RESIDUAL, *X = RICCATI_X,
                 *inverse = RICCATI_WORK(0);
    riccati_real *U = RICCATI_WORK(1), *V = RICCATI_WORK(2), *W = RICCATI_WORK(3),
                 half = (riccati_real)0.5;
    riccati_inner(s, G, NULL, 1, RICCATI_BT, RICCATI_H, RICCATI_M);
    riccati_affine(s, X, 1, RICCATI_Q, extra);
    if (s->is_discrete) riccati_affine(s, E, 1, RICCATI_A, 1);
    else if (!riccati_cayley(s, E, G, shift)) return 0;
    RICCATI_EACH(step, RICCATI_DIGITS) {
        int has_settled = 1;
        riccati_identity(s, inverse);
        riccati_product(s, W, inverse, G, X, RICCATI_N);
        if (!riccati_divide(s, W, RICCATI_N, RICCATI_ROW, inverse)) return 0;
        riccati_product(s, U, NULL, inverse, E, RICCATI_N);
        riccati_product(s, W, NULL, X, U, RICCATI_N);
        riccati_inner(s, V, NULL, 1, E, W, RICCATI_N);
        riccati_add_symmetric(s, X, half, V);
        if (!isfinite(riccati_dot(s, X, X, RICCATI_N))) return 0;
        /* It converges quadratically, so the next change would be at rounding level. */
        RICCATI_EACH(i, RICCATI_N)
            has_settled &= RICCATI_ABS(RICCATI_AT(V, i, i)) <=
                           RICCATI_ROOT_EPS * RICCATI_ABS(RICCATI_AT(X, i, i));
        if (has_settled) break;
        riccati_product(s, W, NULL, inverse, G, RICCATI_N);
        riccati_product(s, V, NULL, E, W, RICCATI_N);
        riccati_transpose(s, W, E);
        riccati_product(s, inverse, NULL, V, W, RICCATI_N);
        riccati_add_symmetric(s, G, half, inverse);
        riccati_product(s, V, NULL, E, U, RICCATI_N);
        riccati_copy(s, E, V);
    }
    /* Newton's steps are symmetric, so they would never remove a skew part. */
    riccati_copy(s, V, X);
    memset(X, 0, (size_t)RICCATI_AREA * sizeof *X);
    riccati_add_symmetric(s, X, half, V);
    return 1;
}
