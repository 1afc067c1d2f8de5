/* The exact discretisation of a plant and its cost over one period. */

/* Taylor's series is exact to rounding with this many terms, up to a norm of a quarter. */
#define RICCATI_TAYLOR_TERMS (RICCATI_SINGLE ? 8 : 13)
/* How many numbers of workspace `riccati_flow` and `riccati_held` take. */
#define RICCATI_FLOW_WORK(size) (5 * (size) * (size))
#define RICCATI_HELD_WORK(n, m) (9 * ((n) + (m)) * ((n) + (m)))

/* out = keep * out + factor * left * right for unpadded matrices, or with left' if `transposed`. */
static inline void riccati_accumulate(
    int size, riccati_real *restrict out, int keep, riccati_real factor, const riccati_real *left,
    int transposed, const riccati_real *right)
{
    if (!keep) memset(out, 0, (size_t)(size * size) * sizeof *out);
    RICCATI_EACH(i, size)
        RICCATI_EACH(k, size) {
            riccati_real entry = factor * left[transposed ? k * size + i : i * size + k];
            if (entry != 0)
                RICCATI_EACH(j, size) out[i * size + j] += entry * right[k * size + j];
        }
}

/* The row-sum norm of Zt after a diagonal scaling, which the power method on I + |Zt| improves.
   Mixed units would otherwise cost many doublings, each with its rounding error. */
static inline riccati_real riccati_balanced_norm(
    int size, const riccati_real *Z, riccati_real time, riccati_real *scale, riccati_real *image)
{
    riccati_real norm = 0;
    RICCATI_EACH(i, size) scale[i] = 1;
    RICCATI_EACH(sweep, size) {
        riccati_real largest = 0;
        norm = 0;
        RICCATI_EACH(i, size) {
            riccati_real sum = 0;
            RICCATI_EACH(j, size) sum += time * RICCATI_ABS(Z[i * size + j]) * scale[j];
            norm = riccati_max(norm, sum / scale[i]);
            image[i] = scale[i] + sum, largest = riccati_max(largest, image[i]);
        }
        if (norm <= 1 || !isfinite(norm)) break;
        RICCATI_EACH(i, size)
            scale[i] = riccati_max(image[i] / largest, RICCATI_EPS * RICCATI_EPS * RICCATI_EPS);
    }
    return norm;
}

/* change = exp(Zt) - I, and the integral of exp(Z's) W exp(Zs) over [0, t], for a symmetric W.
   W and `integral` may both be NULL. Returns RICCATI_OK, RICCATI_BAD_INPUT, or on overflow
   RICCATI_FAILED. A series covers a short time, which is then doubled, so Z may be stiff. */
static inline int riccati_flow(
    int size, const riccati_real *Z, const riccati_real *W, riccati_real time, riccati_real *change,
    riccati_real *integral, riccati_real *work)
{
    int area = size * size, doublings;
    riccati_real *term = work, *cost = term + area, *next = cost + area, *later = next + area,
                 *peak = later + area;
    riccati_real norm, step;
    if (!(riccati_is_finite(Z, area) && riccati_is_finite(W, area) && time >= 0 && isfinite(time)))
        return RICCATI_BAD_INPUT;
    norm = 4 * riccati_balanced_norm(size, Z, time, term, cost);
    if (!isfinite(norm)) return RICCATI_FAILED;
    RICCATI_MATH(frexp)(norm, &doublings); /* At most the type's largest exponent. */
    if (doublings < 0) doublings = 0;
    step = RICCATI_MATH(ldexp)(time, -doublings);
    RICCATI_EACH(j, area) change[j] = term[j] = step * Z[j], peak[j] = 0;
    if (W)
        RICCATI_EACH(j, area) integral[j] = cost[j] = step * W[j];
    for (int order = 2; order <= RICCATI_TAYLOR_TERMS + 2; order++) {
        riccati_real factor = step / (riccati_real)order;
        if (order <= RICCATI_TAYLOR_TERMS) {
            riccati_accumulate(size, next, 0, factor, Z, 0, term);
            RICCATI_EACH(j, area) change[j] += term[j] = next[j];
        }
        if (!W) continue;
        /* Z acts on the cost from both sides, so its series takes two terms more. */
        riccati_accumulate(size, next, 0, factor, Z, 1, cost);
        RICCATI_EACH(i, size)
            RICCATI_EACH(j, size)
                integral[i * size + j] += cost[i * size + j] =
                    next[i * size + j] + next[j * size + i];
    }
    RICCATI_EACH(doubling, doublings) {
        if (W) {
            memcpy(later, integral, (size_t)area * sizeof *later);
            riccati_accumulate(size, later, 1, 1, integral, 0, change);
            riccati_accumulate(size, next, 0, 1, change, 1, later);
            RICCATI_EACH(j, area) next[j] += later[j];
            RICCATI_EACH(i, size)
                RICCATI_EACH(j, size)
                    integral[i * size + j] += (next[i * size + j] + next[j * size + i]) / 2;
        }
        riccati_accumulate(size, next, 0, 1, change, 0, change);
        RICCATI_EACH(j, area) {
            peak[j] = riccati_max(peak[j], RICCATI_ABS(change[j]));
            change[j] = 2 * change[j] + next[j];
        }
    }
    /* Over a whole turn of an oscillation an input's effect cancels. What rounding leaves of it
       would make the mode look controllable. */
    RICCATI_EACH(j, area)
        if (RICCATI_ABS(change[j]) < 64 * RICCATI_EPS * peak[j]) change[j] = 0;
    return riccati_is_finite(change, area) && riccati_is_finite(integral, area) ? RICCATI_OK
                                                                                : RICCATI_FAILED;
}

/* As `riccati_continuous`, for an input that is held over each period. The last `integrals`
   states are a controller's, which sums its samples by the trapezoidal rule. */
static inline int riccati_held(
    riccati_solver *s, const riccati_real *A, const riccati_real *B, const riccati_real *Q,
    const riccati_real *R, const riccati_real *S, riccati_real period, int integrals,
    riccati_real *K, riccati_real *work)
{
    int n = RICCATI_N, m = RICCATI_M, size = n + m, area = size * size, status;
    riccati_real *Z = work, *W = Z + area, *change = W + area, *cost = change + area,
                 *rest = cost + area;
    riccati_real *held_B = Z + n * n, *held_S = W + n * n, *held_R = held_S + n * m;
    memset(Z, 0, (size_t)area * sizeof *Z);
    RICCATI_EACH(i, n) {
        RICCATI_EACH(j, n)
            Z[i * size + j] = A[i * n + j], W[i * size + j] = (Q[i * n + j] + Q[j * n + i]) / 2;
        RICCATI_EACH(k, m) {
            Z[i * size + n + k] = B[i * m + k];
            W[i * size + n + k] = W[(n + k) * size + i] = S ? S[i * m + k] : 0;
        }
    }
    RICCATI_EACH(k, m)
        RICCATI_EACH(l, m) W[(n + k) * size + n + l] = R ? R[k * m + l] : (riccati_real)(k == l);
    status = riccati_flow(size, Z, W, period, change, cost, rest);
    if (status != RICCATI_OK) return s->is_warm = 0, s->error = 1, s->status = status;
    if (integrals > 0) riccati_accumulate(size, rest, 0, (riccati_real)0.5, Z, 0, change);
    for (int j = (n - integrals) * size; j < n * size; j++) change[j] = period * (Z[j] + rest[j]);
    RICCATI_EACH(i, n) {
        RICCATI_EACH(j, n) Z[i * n + j] = change[i * size + j], W[i * n + j] = cost[i * size + j];
        RICCATI_EACH(k, m)
            held_B[i * m + k] = change[i * size + n + k],
                           held_S[i * m + k] = cost[i * size + n + k];
    }
    RICCATI_EACH(k, m)
        RICCATI_EACH(l, m) held_R[k * m + l] = cost[(n + k) * size + n + l];
    return riccati_discrete(s, Z, held_B, W, held_R, held_S, K);
}
