/* Control allocation: among the inputs that give a rate, the one of least u'Ru within limits. */

/* An input this near to a limit, beside the size of all inputs, is on that limit. */
#define ON_LIMIT BY_PRECISION(1e-10, 1e-5)

/* In the variables v of u = T v, the cost is |v|^2. `svd` is that of B T. */
typedef struct {
    real B[NY * NU], T[NU * NU], U[NY * NU], V[NU * NU], weights[NU];
    demo_svd svd;
} demo_allocation;

static void demo_prepare_allocation(demo_allocation *a, real t, const real *y)
{
    const demo_svd svd = {NY, NU, a->U, a->V, a->weights};
    real R[NU * NU], columns[NU * NU], image[NU];
    demo_B(y, &t, a->B), demo_R(y, &t, R);
    /* Gram-Schmidt in the inner product of R. */
    EACH(j, NU) {
        real *column = columns + j * NU, length;
        EACH(k, NU) column[k] = (real)(k == j);
        EACH(i, j) {
            const real share = demo_dot(NU, R + j * NU, columns + i * NU);
            EACH(k, NU) column[k] -= share * columns[i * NU + k];
        }
        demo_apply(NU, NU, image, R, column);
        length = MATH(sqrt)(demo_dot(NU, column, image));
        EACH(k, NU) column[k] /= length;
    }
    demo_transpose(NU, NU, a->T, columns);
    demo_product(NY, NU, NU, a->U, a->B, a->T);
    a->svd = svd;
    demo_decompose(&a->svd);
}

/* The second pass meets each row to its own rounding, not to that of the largest. */
static void demo_cheapest(const demo_allocation *a, const real *rate, real *u)
{
    real left[NY], v[NU];
    demo_clear(NU, u);
    EACH(pass, 2) {
        EACH(i, NY) left[i] = rate[i] - demo_dot(NU, a->B + i * NU, u);
        demo_fit(&a->svd, left, v);
        EACH(k, NU) u[k] += demo_dot(NU, a->T + k * NU, v);
    }
}

#if DEMO_HAS_REDUNDANT_INPUTS
enum { FIT_ROWS = NY > NU ? NY : NU + 1, FIT_COLUMNS = 2 * NU };

/* The x between low <= 0 and high >= 0 that brings A x nearest to b (Stark and Parker, 1995). */
static void demo_bounded_fit(
    int rows, int n, const real *A, const real *b, const real *low, const real *high, real *x)
{
    real U[FIT_ROWS * FIT_COLUMNS], V[FIT_COLUMNS * FIT_COLUMNS], weights[FIT_COLUMNS];
    real left[FIT_ROWS], step[FIT_COLUMNS];
    const demo_svd svd = {rows, n, U, V, weights};
    int is_free[FIT_COLUMNS] = {0}, blocked = -1;
    demo_clear(n, x);
    EACH(iteration, 6 * n) {
        real share = 1, steepest = 0;
        int chosen = -1;
        EACH(i, rows) left[i] = b[i] - demo_dot(n, A + i * n, x);
        EACH(j, blocked < 0 ? n : 0) {
            real slope = 0, rounding = 0;
            EACH(i, rows) {
                slope += A[i * n + j] * left[i];
                rounding += 8 * EPS * ABS(A[i * n + j]) * (ABS(b[i]) + ABS(left[i]));
            }
            if (is_free[j] || (slope > 0 ? x[j] >= high[j] : x[j] <= low[j])) continue;
            if (ABS(slope) > demo_larger(steepest, rounding)) steepest = ABS(slope), chosen = j;
        }
        if (chosen >= 0) is_free[chosen] = 1;
        else if (blocked < 0) return;
        EACH(k, rows * n) U[k] = is_free[k % n] ? A[k] : 0;
        demo_decompose(&svd), demo_fit(&svd, left, step);
        blocked = -1;
        EACH(j, n) {
            const real room = (step[j] > 0 ? high[j] : low[j]) - x[j];
            if (ABS(share * step[j]) > ABS(room)) share = room / step[j], blocked = j;
        }
        EACH(j, n) x[j] += share * step[j];
        if (blocked < 0) continue;
        is_free[blocked] = 0, x[blocked] = step[blocked] > 0 ? high[blocked] : low[blocked];
    }
}

/* Make the least move that has no effect on the plant and meets the limits, if there is one.
   It is the least distance problem of Lawson and Hanson (1974), algorithm 23.27. */
static int
demo_move_within(const demo_allocation *a, const demo_options *o, const real *units, real *u)
{
    real moves[NU * NU], rows[(NU + 1) * 2 * NU] = {0}, last[NU + 1] = {0}, left[NU + 1];
    real low[2 * NU] = {0}, high[2 * NU], x[2 * NU], moved[NU], largest;
    demo_product(NU, NU, NU, moves, a->T, a->V);
    EACH(k, NU * NU) moves[k] = a->weights[k % NU] == 0 ? moves[k] / units[k / NU] : 0;
    largest = demo_largest(NU * NU, moves), last[NU] = 1;
    if (largest == 0) return 0;
    EACH(k, NU * NU) moves[k] /= largest;
    EACH(j, 2 * NU) {
        const int k = j % NU;
        const real gap = (j < NU ? o->low[k] - u[k] : u[k] - o->high[k]) / units[k];
        high[j] = (real)INFINITY;
        if (!isfinite(gap)) continue;
        EACH(i, NU) rows[i * 2 * NU + j] = j < NU ? moves[k * NU + i] : -moves[k * NU + i];
        rows[NU * 2 * NU + j] = gap - ON_LIMIT / 10;
    }
    demo_bounded_fit(NU + 1, 2 * NU, rows, last, low, high, x);
    EACH(i, NU + 1) left[i] = demo_dot(2 * NU, rows + i * 2 * NU, x) - last[i];
    if (!(left[NU] < 0)) return 0;
    EACH(k, NU) {
        const real value = u[k] - units[k] * demo_dot(NU, moves + k * NU, left) / left[NU];
        moved[k] = demo_clipped(value, o->low[k], o->high[k]);
        if (!(ABS(moved[k] - value) <= ON_LIMIT * units[k])) return 0;
        if (moved[k] - o->low[k] <= ON_LIMIT * units[k]) moved[k] = o->low[k];
        if (o->high[k] - moved[k] <= ON_LIMIT * units[k]) moved[k] = o->high[k];
    }
    demo_copy(NU, u, moved);
    return 1;
}

/* The input within the limits whose effect is nearest, plus the cheapest one that gives the rest.
   That is continuous, and clipping it loses least. */
static void
demo_move_near(const demo_allocation *a, const demo_options *o, const real *units, real *u)
{
    real effect[NY * NU], rate[NY], nearest[NU], cut[NU], low[NU], high[NU], move[NU];
    EACH(k, NU) {
        nearest[k] = demo_clipped(u[k], o->low[k], o->high[k]);
        cut[k] = (u[k] - nearest[k]) / units[k];
        low[k] = (o->low[k] - nearest[k]) / units[k];
        high[k] = (o->high[k] - nearest[k]) / units[k];
    }
    EACH(i, NY) {
        real *row = effect + i * NU, largest;
        EACH(k, NU) row[k] = a->B[i * NU + k] * units[k];
        largest = demo_largest(NU, row);
        EACH(k, largest > 0 ? NU : 0) row[k] /= largest;
    }
    demo_apply(NY, NU, rate, effect, cut);
    demo_bounded_fit(NY, NU, effect, rate, low, high, move);
    EACH(k, NU) nearest[k] += units[k] * move[k], cut[k] = u[k] - nearest[k];
    demo_apply(NY, NU, rate, a->B, cut);
    demo_cheapest(a, rate, u);
    EACH(k, NU) u[k] += nearest[k];
}
#endif

/* The input that comes nearest to giving a rate. */
static void demo_allocate(const demo_options *o, real t, const real *y, const real *rate, real *u)
{
    demo_allocation a;
    real units[NU], size = 0, beyond = 0;
    demo_prepare_allocation(&a, t, y);
    demo_cheapest(&a, rate, u);
    EACH(k, NU) {
        const real within = demo_clipped(u[k], o->low[k], o->high[k]);
        units[k] = MATH(sqrt)(demo_dot(NU, a.T + k * NU, a.T + k * NU));
        size = demo_larger(size, demo_larger(ABS(u[k]), ABS(within)) / units[k]);
        beyond = demo_larger(beyond, ABS(u[k] - within) / units[k]);
    }
    if (beyond <= ON_LIMIT * size) {
        EACH(k, NU) u[k] = demo_clipped(u[k], o->low[k], o->high[k]);
        return;
    }
#if DEMO_HAS_REDUNDANT_INPUTS
    EACH(k, NU) units[k] *= size;
    if (!demo_move_within(&a, o, units, u)) demo_move_near(&a, o, units, u);
#endif
}
