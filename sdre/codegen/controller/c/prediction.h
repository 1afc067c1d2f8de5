/* Carry a state over an interval of constant input, however stiff the model is: linearly implicit
   Euler steps, extrapolated (Deuflhard, 1985). */

/* The error allowed in a step, as a share of the distance from the target. */
#define PREDICTION_TOLERANCE BY_PRECISION(1e-8, 1e-5)
#define MOST_SUBSTEPS 6
/* This many attempts bound the time of a prediction. More would cross more kinks. */
#define MOST_ATTEMPTS 400

/* The rate y' of the model. */
static void demo_rate(real t, const real *y, const real *u, real *rate)
{
    real B[NY * NU];
    demo_f(y, &t, rate), demo_B(y, &t, B);
    EACH(i, NY) rate[i] += demo_dot(NU, B + i * NU, u);
    demo_over_mass(1, rate);
}

/* The change of y over `span`, by so many Euler steps with the Jacobian J. */
static void
demo_euler(real t, const real *y, const real *u, const real *J, real span, int count, real *change)
{
    const real step = span / (real)count;
    real matrix[NY * NY], point[NY], rate[NY];
    int pivots[NY];
    EACH(k, NY * NY) matrix[k] = -step * J[k];
    EACH(i, NY) matrix[i * NY + i] += 1, change[i] = 0;
    demo_factorise(NY, matrix, pivots);
    EACH(k, count) {
        EACH(i, NY) point[i] = y[i] + change[i];
        demo_rate(t + step * (real)k, point, u, rate);
        demo_solve(NY, matrix, pivots, rate);
        EACH(i, NY) change[i] += step * rate[i];
    }
}

/* Move y over `span`, if that can be done accurately. `distance` is in units of the scale. */
static int demo_extrapolate(real t, real *y, const real *u, real span, real distance)
{
    real J[NY * NY], table[MOST_SUBSTEPS][NY] = {{0}}; /* Its latest row */
    demo_jacobian(y, &t, u, J), demo_over_mass(NY, J);
    /* Any Jacobian keeps the order, and a square root has none at zero. */
    EACH(k, NY * NY)
        if (!isfinite(J[k])) J[k] = 0;
    EACH(level, MOST_SUBSTEPS) {
        real *best = table[level], size = distance;
        int is_accurate = level > 0;
        demo_euler(t, y, u, J, span, level + 1, best);
        EACH(i, NY) {
            EACH(k, level) {
                const real coarse = table[k][i];
                table[k][i] = best[i];
                best[i] += (best[i] - coarse) * (real)(level - k) / (real)(k + 1);
            }
            size = demo_larger(size, ABS(best[i]) / demo_scale[i]);
        }
        if (!demo_is_finite(NY, best)) return 0;
        for (int i = 0; is_accurate && i < NY; i++)
            is_accurate = ABS(best[i] - table[level - 1][i]) <=
                          (PREDICTION_TOLERANCE * size + 4 * EPS) * demo_scale[i] +
                              4 * EPS * ABS(y[i]);
        if (is_accurate) {
            EACH(i, NY) y[i] += best[i];
            return demo_is_finite(NY, y);
        }
    }
    return 0;
}

/* Move y from `from` to `to`, which are times after the present. Returns the status. */
static int demo_predict(const demo_state *s, real from, real to, const real *u, real *y)
{
    demo_target target;
    real point[NY], distance = 0, step = to - from;
    demo_set_point_at(s, from, &target), demo_nearest(point, y, target.y);
    EACH(i, NY) distance = demo_larger(distance, ABS(point[i] - target.y[i]) / demo_scale[i]);
    for (int attempt = 0; attempt < MOST_ATTEMPTS && from < to; attempt++) {
        const real end = from + step < to ? from + step : to;
        step = end - from;
        if (demo_extrapolate(s->t + from, y, u, step, distance)) from = end, step *= 2;
        else step /= 2;
    }
    return from < to ? DEMO_BAD_MODEL : 0;
}

/* The input that acts from the time `from` on. `to` is brought forward to where it stops. */
static const real *demo_acting(const demo_sample *last, real from, real *to)
{
#if DEMO_QUEUE
    int row = 0;
    while (row + 1 < last->queued && last->queue[row + 1][0] <= from + DEMO_SAME_TIME) row++;
    if (row + 1 < last->queued && last->queue[row + 1][0] < *to - DEMO_SAME_TIME)
        *to = last->queue[row + 1][0];
    return last->queue[row] + 1;
#else
    (void)from, (void)to;
    return last->u;
#endif
}
