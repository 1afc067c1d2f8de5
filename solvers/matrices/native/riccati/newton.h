/* Newton-Kleinman steps from a stabilising X, and the proof of their result. */

/* The scaling keeps X[i][i] within this factor of 1, so that no state hides in a norm. */
#define RICCATI_RANGE 16
/* Smith's series is cut where this much of it is left. The next Newton step corrects that. */
#define RICCATI_TAIL ((riccati_real)1e-4)
/* Old factors serve while a step divides the residual by this. More would factorise more often. */
#define RICCATI_GAIN 100
/* A pole that needs more squarings is too near the boundary for rounding to tell its side. */
#define RICCATI_SQUARINGS (RICCATI_DIGITS - 4)

/* The gain, the closed loop and the residual at X. Returns whether the gain exists. */
static inline int riccati_evaluate(riccati_solver *s)
{
    riccati_real *sum = RICCATI_WORK(0), *next = RICCATI_WORK(1);
    riccati_product(s, RICCATI_K, NULL, RICCATI_H, RICCATI_X, RICCATI_M);
    if (s->is_discrete) {
        riccati_real *HX = RICCATI_THIN_WORK(0), *weight = RICCATI_INPUT_WORK;
        memcpy(HX, RICCATI_K, (size_t)(RICCATI_M * RICCATI_ROW) * sizeof *HX);
        riccati_product(s, RICCATI_K, HX, HX, RICCATI_A, RICCATI_M);
        RICCATI_EACH(i, RICCATI_M)
            RICCATI_EACH(j, RICCATI_M)
                weight[i * RICCATI_M + j] =
                    (riccati_real)(i == j) +
                    riccati_dot(s, HX + i * RICCATI_ROW, RICCATI_BT + j * RICCATI_ROW, 1);
        if (!riccati_divide(s, weight, RICCATI_M, RICCATI_M, RICCATI_K)) return 0;
    }
    riccati_inner(s, RICCATI_LOOP, RICCATI_A, -1, RICCATI_BT, RICCATI_K, RICCATI_M);
    /* For the closed loop C it is A'X + XC + Q, and in discrete time A'XC more. */
    RICCATI_EACH(j, RICCATI_AREA / RICCATI_LANES)
        RICCATI_LANE(sum, j) = RICCATI_READ(RICCATI_A, j) + RICCATI_READ(RICCATI_LOOP, j);
    riccati_product(s, next, NULL, RICCATI_X, sum, RICCATI_N);
    if (s->is_discrete) {
        riccati_product(s, sum, NULL, RICCATI_X, RICCATI_LOOP, RICCATI_N);
        riccati_inner(s, next, next, 1, RICCATI_A, sum, RICCATI_N);
    }
    riccati_copy(s, RICCATI_RESIDUAL, RICCATI_Q);
    riccati_add_symmetric(s, RICCATI_RESIDUAL, (riccati_real)0.5, next);
    return 1;
}

/* The row sums of the terms in C'P + PC, or in its discrete form, with P's diagonal at least
   `least`. A symmetric error within those terms is less than the diagonal matrix of the sums. */
static inline void
riccati_row_sums(riccati_solver *s, riccati_real *out, const riccati_real *P, riccati_real least)
{
    riccati_real *size = RICCATI_WORK(4), *rates = RICCATI_VECTOR_WORK(0),
                 *sums = RICCATI_VECTOR_WORK(1);
    RICCATI_EACH(j, RICCATI_AREA) size[j] = RICCATI_ABS(P[j]);
    RICCATI_EACH(i, RICCATI_N) {
        riccati_real rate = 0, sum = 0;
        if (least > 0 && RICCATI_AT(size, i, i) < least) RICCATI_AT(size, i, i) = least;
        RICCATI_EACH(j, RICCATI_N)
            rate += RICCATI_AT(RICCATI_SIZES, i, j), sum += RICCATI_AT(size, i, j);
        rates[i] = rate, sums[i] = sum;
    }
    riccati_product(s, out, NULL, rates, size, 1);
    if (s->is_discrete)
        RICCATI_EACH(i, RICCATI_N) sums[i] += out[i];
    riccati_product(s, out, out, sums, RICCATI_SIZES, 1);
}

/* Measure the equation's terms, against which each row of the residual is judged. */
static inline void riccati_weigh(riccati_solver *s)
{
    riccati_real *B = RICCATI_THIN_WORK(0), *K = RICCATI_THIN_WORK(1), *terms = RICCATI_TERMS;
    RICCATI_EACH(j, RICCATI_M * RICCATI_ROW)
        B[j] = RICCATI_ABS(RICCATI_BT[j]), K[j] = RICCATI_ABS(RICCATI_K[j]);
    RICCATI_EACH(j, RICCATI_AREA) RICCATI_SIZES[j] = RICCATI_ABS(RICCATI_A[j]);
    riccati_inner(s, RICCATI_SIZES, RICCATI_SIZES, 1, B, K, RICCATI_M);
    riccati_row_sums(s, terms, RICCATI_X, (riccati_real)1 / RICCATI_RANGE);
    RICCATI_EACH(i, RICCATI_N) {
        terms[i] += RICCATI_Q_TERMS[i];
        if (terms[i] == 0) terms[i] = 1; /* Then that row of the residual is zero too. */
        RICCATI_WEIGHTS[i] = 1 / terms[i];
    }
}

/* A number r for which the residual lies between -r and r times the diagonal of the terms. */
static inline riccati_real riccati_relative_residual(const riccati_solver *s)
{
    riccati_lanes sum = {0};
    RICCATI_EACH(i, RICCATI_N)
        RICCATI_EACH(j, RICCATI_ROW / RICCATI_LANES) {
            riccati_lanes entry = RICCATI_READ(RICCATI_RESIDUAL + i * RICCATI_ROW, j);
            sum += (entry * RICCATI_WEIGHTS[i]) * (entry * RICCATI_READ(RICCATI_WEIGHTS, j));
        }
    return RICCATI_MATH(sqrt)(riccati_total(&sum));
}

/* Where power 2^k of the Cayley transform is. Those that are not kept take turns in two places. */
static inline riccati_real *riccati_power(riccati_solver *s, int k)
{
    return k < RICCATI_KEPT ? RICCATI_POWER(k) : RICCATI_WORK(2 + k % 2);
}

/* Square the closed loop's Cayley transform until it vanishes, which it does only if the loop is
   stable once its poles are moved left by `slack`. The powers solve its Lyapunov equation. */
static inline int riccati_factorise(riccati_solver *s, riccati_real slack)
{
    riccati_real *loop = RICCATI_WORK(0), *shifted = RICCATI_WORK(1), *last = RICCATI_POWER(0),
                 half;
    s->factorisations++, s->squarings = 0;
    riccati_affine(s, loop, 1, RICCATI_LOOP, -slack);
    riccati_copy(s, shifted, loop);
    s->shift = riccati_mean_modulus(s, shifted, RICCATI_N, RICCATI_ROW);
    /* Tustin's map takes a discrete loop C to the continuous C inv(I + C/2). */
    half = s->is_discrete ? s->shift / 2 : 0;
    riccati_affine(s, shifted, half - 1, loop, s->shift);
    riccati_identity(s, RICCATI_RESOLVENT);
    if (!(s->shift > 0) || !riccati_divide(s, shifted, RICCATI_N, RICCATI_ROW, RICCATI_RESOLVENT))
        return 0;
    riccati_affine(s, shifted, half + 1, loop, s->shift);
    riccati_product(s, last, NULL, shifted, RICCATI_RESOLVENT, RICCATI_N);
    for (int k = 1; k <= RICCATI_SQUARINGS; k++) {
        riccati_real *next = riccati_power(s, k), size;
        riccati_product(s, next, NULL, last, last, RICCATI_N);
        size = riccati_dot(s, next, next, RICCATI_N);
        if (size < RICCATI_TAIL) return s->squarings = k;
        if (!isfinite(size)) break;
        last = next;
    }
    return 0;
}

/* Add to `out` the D with C'D + DC + right = 0, by Smith's series. It overwrites `right`. */
static inline void riccati_add_lyapunov(riccati_solver *s, riccati_real *out, riccati_real *right)
{
    riccati_real *half = RICCATI_WORK(0);
    riccati_product(s, half, NULL, right, RICCATI_RESOLVENT, RICCATI_N);
    riccati_inner(s, right, NULL, 1, RICCATI_RESOLVENT, half, RICCATI_N);
    RICCATI_EACH(k, s->squarings) {
        riccati_real *power = riccati_power(s, k);
        if (k >= RICCATI_KEPT)
            riccati_product(
                s, power, NULL, riccati_power(s, k - 1), riccati_power(s, k - 1), RICCATI_N);
        riccati_product(s, half, NULL, right, power, RICCATI_N);
        riccati_inner(s, right, right, 1, power, half, RICCATI_N);
    }
    riccati_add_symmetric(s, out, s->shift, right);
}

/* Take at most so many steps, until the residual meets `goal` or rounding stops it. Returns
   whether it is then small. The gain, the closed loop and the residual belong to the last X. */
static inline int riccati_refine(riccati_solver *s, riccati_real goal, int most)
{
    riccati_real last = 0;
    int is_fresh = 0;
    goal = riccati_max(goal, RICCATI_EPS);
    for (int step = 0; step <= most; step++) {
        riccati_real size;
        int is_slow;
        if (!riccati_evaluate(s)) return 0;
        /* A small step leaves the terms as they were. */
        if (step == 0 || last * RICCATI_GAIN > 1) riccati_weigh(s);
        s->residual = size = riccati_relative_residual(s);
        if (!isfinite(size)) return 0;
        if (size <= goal || step == most ||
            (is_fresh && size < RICCATI_ROOT_EPS && 2 * size > last))
            break;
        is_slow = step > 0 && size * RICCATI_GAIN > last && size * size > goal * last;
        is_fresh = !s->squarings || is_slow;
        if (is_fresh && !riccati_factorise(s, 0)) break;
        riccati_add_lyapunov(s, RICCATI_X, RICCATI_RESIDUAL);
        last = size, s->steps++;
    }
    return s->residual <= riccati_max(goal, RICCATI_ROOT_EPS);
}

/* Whether the certificate Y decays along the closed loop, by half the terms and beyond rounding. */
static inline int riccati_decays(riccati_solver *s)
{
    riccati_real *YC = RICCATI_WORK(0), *decay = RICCATI_WORK(1),
                 *rounding = RICCATI_VECTOR_WORK(2);
    riccati_row_sums(s, rounding, RICCATI_CERTIFICATE, 0);
    riccati_product(s, YC, NULL, RICCATI_CERTIFICATE, RICCATI_LOOP, RICCATI_N);
    if (s->is_discrete) riccati_inner(s, decay, NULL, -1, RICCATI_LOOP, YC, RICCATI_N);
    else memset(decay, 0, (size_t)RICCATI_AREA * sizeof *decay);
    riccati_add_symmetric(s, decay, -1, YC);
    RICCATI_EACH(i, RICCATI_N)
        RICCATI_AT(decay, i, i) -= RICCATI_TERMS[i] / 2 + 2 * RICCATI_EPS * rounding[i];
    return riccati_is_definite(decay, RICCATI_N, RICCATI_ROW);
}

/* Solve for a new certificate with the factors at hand. Returns whether it proves stability. */
static inline int riccati_renew_certificate(riccati_solver *s)
{
    riccati_real *work = RICCATI_WORK(1);
    memset(work, 0, (size_t)RICCATI_AREA * sizeof *work);
    riccati_copy(s, RICCATI_CERTIFICATE, work);
    RICCATI_EACH(i, RICCATI_N) RICCATI_AT(work, i, i) = RICCATI_TERMS[i];
    riccati_add_lyapunov(s, RICCATI_CERTIFICATE, work);
    riccati_copy(s, work, RICCATI_CERTIFICATE);
    return riccati_is_definite(work, RICCATI_N, RICCATI_ROW) && riccati_decays(s);
}

/* Prove stability by Lyapunov's theorem, which asks nothing of Q, and bound the error in X.

   A residual within r times the terms moves X by at most 2rY, to first order. The second order
   must be small too (Kantorovich's condition): near a pole on the boundary it never is. */
static inline int riccati_certify(riccati_solver *s)
{
    riccati_real *Y = RICCATI_CERTIFICATE, *BY = RICCATI_THIN_WORK(0), *HY = RICCATI_THIN_WORK(1);
    riccati_real noise = s->residual + RICCATI_EPS, largest = 0, curvature = 0;
    s->has_certificate = (s->has_certificate && riccati_decays(s)) ||
                         (s->squarings && riccati_renew_certificate(s)) ||
                         (riccati_factorise(s, 0) && riccati_renew_certificate(s));
    if (!s->has_certificate) return RICCATI_FAILED;
    RICCATI_EACH(i, RICCATI_N) {
        riccati_real entry = RICCATI_ABS(RICCATI_AT(RICCATI_X, i, i));
        entry = riccati_max(entry, (riccati_real)1 / RICCATI_RANGE);
        largest = riccati_max(largest, RICCATI_AT(Y, i, i) / entry);
    }
    riccati_product(s, BY, NULL, RICCATI_BT, Y, RICCATI_M);
    riccati_product(s, HY, NULL, RICCATI_H, Y, RICCATI_M);
    RICCATI_EACH(j, RICCATI_N) {
        riccati_real sum = 0;
        RICCATI_EACH(k, RICCATI_M) sum += RICCATI_AT(BY, k, j) * RICCATI_AT(HY, k, j);
        curvature += RICCATI_ABS(sum) * RICCATI_WEIGHTS[j];
    }
    s->amplification = 2 * largest, s->error = noise * s->amplification;
    if (!(8 * noise * curvature < 1)) s->error = riccati_max(s->error, 1); /* There is no bound. */
    return s->error <= s->limit ? RICCATI_OK : RICCATI_INACCURATE;
}

/* Whether the scaling still suits X. */
static inline int riccati_is_scaled(const riccati_solver *s)
{
    int is_scaled = 1;
    RICCATI_EACH(i, RICCATI_N) {
        riccati_real entry = RICCATI_ABS(RICCATI_AT(RICCATI_X, i, i));
        is_scaled &= entry >= RICCATI_LEAST[i] && entry <= RICCATI_RANGE;
    }
    return is_scaled;
}

/* Refine and certify. If that falls short, do it again without the earlier solves' estimates. */
static inline int riccati_converge(riccati_solver *s, int most)
{
    int status = RICCATI_FAILED;
    RICCATI_EACH(pass, 2) {
        if (!riccati_refine(s, pass ? 0 : s->goal / s->amplification, most)) return RICCATI_FAILED;
        status = riccati_certify(s);
        if (status != RICCATI_INACCURATE) break;
        s->has_certificate = 0;
    }
    return status;
}
