/* One step of each method, after Hairer, Norsett and Wanner, Solving Ordinary Differential
   Equations I and II. Each goes from r->now to next->t, fills in `next` and `piece`, and returns
   the error as a share of the tolerance. That is NaN if the loop could not be evaluated. */

/* A step this many times the fastest time constant no longer resolves that mode. */
#define UNRESOLVED 1.5
/* Newton's iteration ends within this share of the tolerance, or else after so many iterations. */
#define NEWTON_SHARE 0.03
#define NEWTON_ITERATIONS 8
/* The Jacobian's differences are this share of a state. Less would show the solver's tolerance. */
#define DIFFERENCE 1e-5
/* A cost that starts at a kink has no relative accuracy in any step. So below this share of the
   time, only the states limit a step. */
#define KINK 1e-10

/* The root mean square of the states' errors, or the cost's error if that is more. */
static real demo_error_norm(const demo_run *r, const real *error, const demo_point *next)
{
    const real span = next->t - r->now.t, *x = r->now.x;
    real sum = 0, cost = demo_larger(ABS(x[NL]), ABS(next->x[NL])) + r->least_cost_rate * span;
    EACH(i, NL) {
        const real size = demo_larger(ABS(x[i] - r->origin[i]), ABS(next->x[i] - r->origin[i]));
        const real share = error[i] / (r->tolerances[i] + r->rtol * size);
        sum += share * share;
    }
    cost = span < KINK * next->t ? 0 : ABS(error[NL]) / (r->rtol * cost + DBL_MIN);
    return isfinite(sum + cost) ? demo_larger(sqrt(sum / NL), cost) : INFINITY;
}

/* Dormand and Prince's explicit pair of orders 5 and 4. It also counts the signs of stiffness. */
static real demo_explicit_step(demo_run *r, demo_point *next, demo_piece *piece)
{
    static const real nodes[] = {1. / 5, 3. / 10, 4. / 5, 8. / 9, 1, 1};
    static const real A[6][6] = {
        {1. / 5},
        {3. / 40, 9. / 40},
        {44. / 45, -56. / 15, 32. / 9},
        {19372. / 6561, -25360. / 2187, 64448. / 6561, -212. / 729},
        {9017. / 3168, -355. / 33, 46732. / 5247, 49. / 176, -5103. / 18656},
        {35. / 384, 0, 500. / 1113, 125. / 192, -2187. / 6784, 11. / 84}};
    static const real to_error[] = {
        71. / 57600, 0, -71. / 16695, 71. / 1920, -17253. / 339200, 22. / 525, -1. / 40};
    static const real to_interpolant[] = {
        -12715105075. / 11282082432., 0, 87487479700. / 32700410799., -10690763975. / 1880347072.,
        701980252875. / 199316789632., -1453857185. / 822651844., 69997945. / 29380423.};
    const real h = piece->span;
    real error[NV], moved = 0, changed = 0, norm;
    demo_point p[7];
    p[0] = r->now;
    EACH(k, 6) {
        p[k + 1].t = nodes[k] == 1 ? next->t : piece->t + nodes[k] * h;
        EACH(i, NV) {
            real slope = 0;
            EACH(j, k + 1) slope += A[k][j] * p[j].rate[i];
            p[k + 1].x[i] = p[0].x[i] + h * slope;
        }
        if (demo_evaluate(r, p + k + 1)) return NAN;
    }
    *next = p[6];
    EACH(i, NV) {
        real(*c)[NV] = piece->terms;
        c[0][i] = p[0].x[i], c[1][i] = p[6].x[i] - p[0].x[i], c[2][i] = h * p[0].rate[i] - c[1][i];
        c[3][i] = c[1][i] - h * p[6].rate[i] - c[2][i], c[4][i] = error[i] = 0;
        EACH(j, 7) {
            error[i] += h * to_error[j] * p[j].rate[i];
            c[4][i] += h * to_interpolant[j] * p[j].rate[i];
        }
    }
    EACH(i, NL) {
        moved = demo_larger(moved, ABS(p[6].x[i] - p[5].x[i]) / r->tolerances[i]);
        changed = demo_larger(changed, ABS(p[6].rate[i] - p[5].rate[i]) / r->tolerances[i]);
    }
    norm = demo_error_norm(r, error, next);
    if (norm <= 1) r->stiffness += h * changed > UNRESOLVED * moved ? 1 : -(r->stiffness > 0);
    return norm;
}

/* Difference the loop. A column is zero where it fails on both sides. */
static void demo_update_jacobian(demo_run *r)
{
    demo_clear(NV * NV, r->J);
    EACH(j, NL) {
        const real x = r->now.x[j], size = ABS(x - r->origin[j]) + r->tolerances[j] / r->rtol;
        EACH(side, 2) {
            demo_point p = r->now;
            p.x[j] += (1 - 2 * side) * DIFFERENCE * (size + DIFFERENCE * ABS(x));
            if (demo_evaluate(r, &p)) continue;
            EACH(i, NL) r->J[i * NV + j] = (p.rate[i] - r->now.rate[i]) / (p.x[j] - x);
            break;
        }
    }
    r->has_jacobian = r->is_jacobian_new = 1, r->factored = 0;
}

#define ROOT_6 2.449489742783178098
/* The real eigenvalue of the inverse of Radau's matrix. */
#define RADAU_EIGENVALUE 3.637834252744495732
static const real demo_radau_nodes[] = {(4 - ROOT_6) / 10, (4 + ROOT_6) / 10, 1};
static const real demo_radau[3][3] = {
    {(88 - 7 * ROOT_6) / 360, (296 - 169 * ROOT_6) / 1800, (-2 + 3 * ROOT_6) / 225},
    {(296 + 169 * ROOT_6) / 1800, (88 + 7 * ROOT_6) / 360, (-2 - 3 * ROOT_6) / 225},
    {(16 - ROOT_6) / 36, (16 + ROOT_6) / 36, 1. / 9}};

static void demo_factorise_radau(demo_run *r, real h)
{
    EACH(row, 3 * NV)
        EACH(column, 3 * NV) {
            const real entry = r->J[row % NV * NV + column % NV];
            r->stages[row * 3 * NV + column] =
                (row == column) - h * demo_radau[row / NV][column / NV] * entry;
        }
    EACH(k, NV * NV) r->filter[k] = (k % (NV + 1) ? 0 : RADAU_EIGENVALUE / h) - r->J[k];
    demo_factorise(3 * NV, r->stages, r->stage_pivots);
    demo_factorise(NV, r->filter, r->filter_pivots);
    r->factored = h;
}

/* Solve for the stages' moves Z. Returns the iterations, or 0 if they diverge, or -1 on a fault. */
static int demo_collocate(demo_run *r, demo_point *next, real h, real *Z)
{
    real last = INFINITY;
    EACH(iteration, NEWTON_ITERATIONS) {
        real change[3 * NV], size = 0, contraction;
        EACH(i, 3 * NV) change[i] = -Z[i];
        EACH(k, 3) {
            demo_point p;
            p.t = k == 2 ? next->t : r->now.t + demo_radau_nodes[k] * h;
            EACH(i, NV) p.x[i] = r->now.x[i] + Z[k * NV + i];
            if (demo_evaluate(r, &p)) return -1;
            EACH(i, 3 * NV) change[i] += h * demo_radau[i / NV][k] * p.rate[i % NV];
        }
        demo_solve(3 * NV, r->stages, r->stage_pivots, change);
        EACH(i, 3 * NV) Z[i] += change[i];
        EACH(i, NV) next->x[i] = r->now.x[i] + Z[2 * NV + i];
        EACH(k, 3) size = demo_larger(size, demo_error_norm(r, change + k * NV, next));
        contraction = size / last, last = size;
        if (size <= NEWTON_SHARE) return iteration + 1;
        /* The cost follows the states one iteration late, so the first ratio says little. */
        if (!isfinite(size) || (iteration > 1 && contraction >= 1)) return 0;
        if (iteration > 1 && size * contraction <= NEWTON_SHARE * (1 - contraction))
            return iteration + 1;
    }
    return 0;
}

/* Radau IIA of order 5, for a stiff loop. */
static real demo_implicit_step(demo_run *r, demo_point *next, demo_piece *piece)
{
    static const real to_error[] = {(-13 - 7 * ROOT_6) / 3, (-13 + 7 * ROOT_6) / 3, -1. / 3};
    const real h = piece->span, *nodes = demo_radau_nodes;
    real Z[3 * NV] = {0}, error[NV], norm = INFINITY;
    demo_point start = r->now;
    int iterations;
    if (!r->has_jacobian) demo_update_jacobian(r);
    if (ABS(h - r->factored) > 1e-6 * h) demo_factorise_radau(r, h);
    EACH(k, r->is_smooth ? 3 : 0) {
        demo_interpolate(&r->piece, start.t + nodes[k] * h, Z + k * NV);
        EACH(i, NV) Z[k * NV + i] -= start.x[i];
    }
    iterations = demo_collocate(r, next, h, Z);
    if (!r->is_jacobian_new && (iterations <= 0 || iterations > NEWTON_ITERATIONS / 2))
        r->has_jacobian = 0;
    if (iterations <= 0) return iterations ? NAN : INFINITY;
    /* A second pass keeps a fast mode's own decay from counting as an error. */
    EACH(pass, 2) {
        EACH(i, NV) error[i] = start.rate[i];
        EACH(i, 3 * NV) error[i % NV] += to_error[i / NV] * Z[i] / h;
        demo_solve(NV, r->filter, r->filter_pivots, error);
        norm = demo_error_norm(r, error, next);
        if (pass || norm <= 1 || !r->was_rejected) break;
        EACH(i, NV) start.x[i] += error[i];
        if (demo_evaluate(r, &start)) break;
    }
    EACH(i, NV) {
        real(*c)[NV] = piece->terms, bends[2];
        EACH(k, 2) bends[k] = (Z[k * NV + i] / nodes[k] - Z[2 * NV + i]) / (1 - nodes[k]);
        c[0][i] = r->now.x[i], c[1][i] = Z[2 * NV + i], c[4][i] = 0;
        c[3][i] = (bends[1] - bends[0]) / (nodes[1] - nodes[0]);
        c[2][i] = bends[0] - nodes[0] * c[3][i];
    }
    return norm <= 1 && demo_evaluate(r, next) ? NAN : norm;
}
