/* The solver's entry points. The caller's matrices are stored by rows, without padding. */

/* A warm start that needs more Newton steps is slower than a cold one. */
#define RICCATI_WARM_STEPS 12
/* From far away, a Newton step only halves the error. */
#define RICCATI_COLD_STEPS RICCATI_DIGITS

typedef struct {
    const riccati_real *A, *B, *Q, *R, *S;
} riccati_equation;

static inline int riccati_is_finite(const riccati_real *values, int count)
{
    RICCATI_EACH(j, values ? count : 0)
        if (!isfinite(values[j])) return 0;
    return 1;
}

/* Forget everything. Without fixed sizes, set `n` and `m` first. */
static inline void riccati_init(riccati_solver *s)
{
    int n = RICCATI_N, m = RICCATI_M;
    memset(s, 0, sizeof *s);
    s->n = n, s->m = m, s->status = RICCATI_FAILED;
    memset(s->data, 0, (size_t)RICCATI_DATA(n, m) * sizeof *s->data);
    s->goal = (riccati_real)(RICCATI_SINGLE ? 1e-5 : 1e-7);
    s->limit = (riccati_real)(RICCATI_SINGLE ? 1e-3 : 1e-6);
}

/* Take A, B and the symmetric part of Q into the scaled states. */
static inline void riccati_load_plant(riccati_solver *s, const riccati_equation *given)
{
    const riccati_real *up = RICCATI_SCALE, *down = RICCATI_UNSCALE;
    RICCATI_EACH(i, RICCATI_N) {
        riccati_real sum = 0;
        RICCATI_EACH(j, RICCATI_N) {
            riccati_real Q =
                up[i] * (given->Q[i * RICCATI_N + j] + given->Q[j * RICCATI_N + i]) / 2 * up[j];
            RICCATI_AT(RICCATI_A, i, j) = down[i] * given->A[i * RICCATI_N + j] * up[j];
            RICCATI_AT(RICCATI_Q, i, j) = Q, sum += RICCATI_ABS(Q);
        }
        RICCATI_Q_TERMS[i] = sum;
        RICCATI_EACH(k, RICCATI_M)
            RICCATI_AT(RICCATI_BT, k, i) =
                down[i] * given->B[i * RICCATI_M + k] * RICCATI_INPUT_SCALE[k];
    }
}

/* The symmetric part of R, in the scaled inputs. Returns whether it is finite. */
static inline int riccati_load_R(riccati_solver *s, const riccati_real *R)
{
    const riccati_real *scale = RICCATI_INPUT_SCALE;
    int m = RICCATI_M;
    RICCATI_EACH(k, m)
        RICCATI_EACH(l, m)
            RICCATI_INPUT_WORK[k * m + l] = scale[k] * (R[k * m + l] + R[l * m + k]) / 2 * scale[l];
    return riccati_is_finite(R, m * m);
}

/* out = inv(R) * right, for a matrix with a row for each input. Returns whether R is definite. */
static inline int riccati_over_R(
    riccati_solver *s, riccati_real *out, const riccati_real *R, const riccati_real *right)
{
    memcpy(out, right, (size_t)(RICCATI_M * RICCATI_ROW) * sizeof *out);
    if (!R) return 1;
    if (!(riccati_load_R(s, R) && riccati_is_definite(RICCATI_INPUT_WORK, RICCATI_M, RICCATI_M)))
        return 0;
    riccati_load_R(s, R);
    return riccati_divide(s, RICCATI_INPUT_WORK, RICCATI_M, RICCATI_M, out);
}

/* Load the whole equation, and remove its cross term. Returns whether R is definite. */
static inline int riccati_load(riccati_solver *s, const riccati_equation *given)
{
    riccati_real *St = RICCATI_THIN_WORK(0), *removed = RICCATI_WORK(0);
    riccati_load_plant(s, given);
    if (!riccati_over_R(s, RICCATI_H, given->R, RICCATI_BT)) return 0;
    if (!given->S) return 1;
    RICCATI_EACH(k, RICCATI_M)
        RICCATI_EACH(i, RICCATI_N)
            RICCATI_AT(St, k, i) =
                RICCATI_SCALE[i] * given->S[i * RICCATI_M + k] * RICCATI_INPUT_SCALE[k];
    riccati_over_R(s, RICCATI_CROSS, given->R, St);
    riccati_inner(s, RICCATI_A, RICCATI_A, -1, RICCATI_BT, RICCATI_CROSS, RICCATI_M);
    riccati_inner(s, removed, NULL, 1, St, RICCATI_CROSS, RICCATI_M);
    riccati_add_symmetric(s, RICCATI_Q, (riccati_real)-0.5, removed);
    return 1;
}

/* Whether the slowest pole is on the stability boundary, as far as rounding lets one tell: within
   sqrt(eps) times the rate at which the feedback acts, or times `rate` if there is no feedback. */
static inline int riccati_is_marginal(riccati_solver *s, riccati_real rate)
{
    riccati_real moved = RICCATI_ABS(riccati_dot(s, RICCATI_BT, RICCATI_K, RICCATI_M));
    riccati_real slack = RICCATI_ROOT_EPS * (moved > 0 ? moved / (riccati_real)RICCATI_N : rate);
    int is_marginal = riccati_factorise(s, slack) && !riccati_factorise(s, -slack);
    s->squarings = 0;
    return is_marginal;
}

/* Solve without an earlier X.

   The Cayley shift is detuned from the typical pole, since the loop often mirrors an unstable pole
   of A. The second attempt takes it from the fastest rate, in case poles near zero drag it down.
   Doubling finds the least solution, which leaves an unobservable mode alone even if it is
   unstable. So the last two attempts weight every state, and Newton's steps take that weight away.
 */
static inline int riccati_start_cold(riccati_solver *s, const riccati_equation *given)
{
    const riccati_real extras[] = {0, 0, RICCATI_ROOT_EPS, 1};
    int n = RICCATI_N, m = RICCATI_M;
    if (!(riccati_is_finite(given->A, n * n) && riccati_is_finite(given->B, n * m) &&
          riccati_is_finite(given->Q, n * n) && riccati_is_finite(given->S, n * m) &&
          riccati_is_finite(given->R, m * m)))
        return RICCATI_BAD_INPUT;
    RICCATI_EACH(attempt, 4) {
        riccati_real shift,
            detuning = (riccati_real)1.37 + (riccati_real)0.23 * (riccati_real)attempt;
        riccati_rates rates;
        int status;
        /* A failure may have left NaN in the padding. */
        memset(s->data, 0, (size_t)RICCATI_DATA(n, m) * sizeof *s->data);
        s->cold_starts++, s->squarings = s->has_certificate = 0;
        RICCATI_EACH(i, n) RICCATI_SCALE[i] = RICCATI_UNSCALE[i] = 1;
        RICCATI_EACH(k, m)
            RICCATI_INPUT_SCALE[k] = given->R ? 1 / riccati_rough_root(given->R[k * m + k]) : 1;
        if (!riccati_load(s, given)) return RICCATI_BAD_INPUT;
        rates = riccati_balance(s);
        shift = attempt == 1 ? rates.fast : riccati_typical_pole(s, rates.slow / RICCATI_RANGE);
        if (!riccati_double(s, extras[attempt] * rates.slow, detuning * shift)) continue;
        riccati_normalise(s), riccati_load(s, given);
        if (extras[attempt] > 0) {
            if (!riccati_refine(s, 0, RICCATI_COLD_STEPS)) continue;
            riccati_normalise(s), riccati_load(s, given), s->squarings = 0;
        }
        s->amplification = s->goal / RICCATI_EPS, s->residual = 1;
        status = riccati_converge(s, RICCATI_COLD_STEPS);
        /* No error bound exists on the boundary, so there the residual must be at rounding level.
         */
        if (status != RICCATI_OK && s->residual <= 64 * RICCATI_EPS &&
            riccati_is_marginal(s, rates.slow))
            return RICCATI_MARGINAL;
        if (status != RICCATI_FAILED) return status;
    }
    return RICCATI_FAILED;
}

static inline int
riccati_solve(riccati_solver *s, const riccati_equation *given, int is_discrete, riccati_real *K)
{
    int status = RICCATI_FAILED;
    s->steps = s->factorisations = s->cold_starts = 0;
    if (s->is_warm && s->is_discrete == is_discrete && riccati_load(s, given)) {
        status = riccati_converge(s, RICCATI_WARM_STEPS);
        /* A cold start may do better, unless it has just done no better. */
        if (!riccati_is_scaled(s) || (status != RICCATI_OK && status != s->status))
            status = RICCATI_FAILED;
    }
    s->is_discrete = is_discrete;
    if (status == RICCATI_FAILED) status = riccati_start_cold(s, given);
    if (status <= RICCATI_MARGINAL) {
        riccati_real *gain = RICCATI_THIN_WORK(0);
        RICCATI_EACH(k, RICCATI_M)
            RICCATI_EACH(j, RICCATI_N) {
                riccati_real cross = given->S ? RICCATI_AT(RICCATI_CROSS, k, j) : 0;
                RICCATI_AT(gain, k, j) = RICCATI_INPUT_SCALE[k] *
                                         (RICCATI_AT(RICCATI_K, k, j) + cross) * RICCATI_UNSCALE[j];
            }
        if (!riccati_is_finite(gain, RICCATI_M * RICCATI_ROW)) status = RICCATI_FAILED;
        else
            RICCATI_EACH(k, RICCATI_M)
                RICCATI_EACH(j, RICCATI_N) K[k * RICCATI_N + j] = RICCATI_AT(gain, k, j);
    }
    if (status >= RICCATI_MARGINAL) s->error = 1;
    s->is_warm = status < RICCATI_MARGINAL;
    return s->status = status;
}

/* The gain K (m by n) of u = -Ky for y' = Ay + Bu at the cost rate y'Qy + 2y'Su + u'Ru.

   R may be NULL for the identity, and S for zero. Returns the status. K is left as it
   was if that is RICCATI_FAILED or RICCATI_BAD_INPUT, and the next call starts cold. */
static inline int riccati_continuous(
    riccati_solver *s, const riccati_real *A, const riccati_real *B, const riccati_real *Q,
    const riccati_real *R, const riccati_real *S, riccati_real *K)
{
    riccati_equation given = {A, B, Q, R, S};
    return riccati_solve(s, &given, 0, K);
}

/* The same for a plant whose next state is y + change * y + Bu, at that cost for each step. */
static inline int riccati_discrete(
    riccati_solver *s, const riccati_real *change, const riccati_real *B, const riccati_real *Q,
    const riccati_real *R, const riccati_real *S, riccati_real *K)
{
    riccati_equation given = {change, B, Q, R, S};
    return riccati_solve(s, &given, 1, K);
}

/* The X (n by n) of the last solve, if that gave a gain. */
static inline void riccati_solution(const riccati_solver *s, riccati_real *X)
{
    RICCATI_EACH(i, RICCATI_N)
        RICCATI_EACH(j, RICCATI_N)
            X[i * RICCATI_N + j] =
                RICCATI_UNSCALE[i] * RICCATI_AT(RICCATI_X, i, j) * RICCATI_UNSCALE[j];
}
