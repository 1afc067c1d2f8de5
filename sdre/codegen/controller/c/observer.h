/* The observer: the dual Riccati equation at the estimate, and the correction by a sample.

   P is the covariance for sensors that read at every sample. A missing reading leaves an excess on
   top of it, which follows the Kalman recursion and fades once readings return. */

/* Below this share of each variance, an excess no longer changes the gain, and is dropped. */
#define FADED BY_PRECISION(1e-10, 1e-5)

/* The readings less their estimates; NaN where there is no reading. */
static void demo_innovation(const real *reading, const real *estimate, real *innovation)
{
#if DEMO_HAS_NONLINEAR_SENSORS
    demo_sensors(estimate, innovation);
#else
    demo_apply(NR, NY, innovation, demo_sensor_matrix, estimate);
#endif
    EACH(i, NR) {
        const real turn = demo_sensor_turns[i];
        innovation[i] = reading[i] - innovation[i];
        if (turn != 0) innovation[i] -= turn * MATH(rint)(innovation[i] / turn);
    }
}

static int demo_solve_filter(demo_state *s)
{
    real A[NY * NY], B[NY * NR], unused[NR * NY];
    demo_transpose(NY, NY, A, s->A), demo_transpose(NR, NY, B, s->C);
    s->filter.goal = s->options.goal, s->filter.limit = s->options.limit;
#if DEMO_IS_DISCRETE
    real *change = s->work, *noise = change + NY * NY, V[NR * NR];
    const int outcome =
        demo_regulator_flow(NY, A, demo_W, DEMO_PERIOD, change, noise, noise + NY * NY);
    if (outcome != DEMO_REGULATOR_OK) return outcome;
    EACH(k, NR * NR) V[k] = demo_V[k] / DEMO_PERIOD;
    return demo_filter_discrete(&s->filter, change, B, noise, V, NULL, unused);
#else
    return demo_filter_continuous(&s->filter, A, B, demo_W, demo_V, NULL, unused);
#endif
}

/* Bring C up to date with the estimate. Returns the status. */
static int demo_update_sensors(demo_state *s, const real *estimate)
{
#if DEMO_HAS_NONLINEAR_SENSORS
    real reading[NR];
    demo_sensors(estimate, reading), demo_sensor_jacobian(estimate, s->C);
    s->covariance.is_current = 0;
    return demo_is_finite(NR, reading) && demo_is_finite(NR * NY, s->C) ? 0 : DEMO_BAD_MODEL;
#else
    (void)estimate;
    demo_copy(NR * NY, s->C, demo_sensor_matrix);
    return 0;
#endif
}

/* Bring P up to date with the equation. A failure leaves it as it was. Returns the status. */
static int demo_update_covariance(demo_state *s)
{
    real P[NY * NY];
    int outcome, status;
    if (s->covariance.is_current) return s->covariance.status;
    outcome = demo_solve_filter(s);
    /* An estimate whose error does not decay is of no use. */
    if (outcome == DEMO_REGULATOR_MARGINAL) outcome = DEMO_REGULATOR_FAILED;
    demo_filter_solution(&s->filter, P);
    status = demo_judge(s, &s->covariance, outcome, NY * NY, P);
    if (s->covariance.is_current) demo_copy(NY * NY, s->P, P);
    return status;
}

/* The Kalman gain L for a covariance P. It has zeros for the sensors whose innovation is NaN. */
static void
demo_kalman_gain(const real *C, const real *P, const real *innovation, real period, real *L)
{
    real CP[NR * NY], sum[NR * NR];
    int pivots[NR];
    demo_product(NR, NY, NY, CP, C, P);
    EACH(k, NR * NR) sum[k] = demo_V[k] / period;
    demo_add_outer(NR, NY, NR, sum, CP, C);
    EACH(i, NR) {
        if (!isnan(innovation[i])) continue;
        demo_clear(NY, CP + i * NY);
        EACH(j, NR) sum[i * NR + j] = 0, sum[j * NR + i] = (real)(i == j);
    }
    demo_factorise(NR, sum, pivots), demo_transpose(NR, NY, L, CP);
    EACH(i, NY) demo_solve(NR, sum, pivots, L + i * NR);
}

/* The covariance after a correction by L, in Joseph's form, which stays semidefinite. */
static void demo_posterior(const real *C, const real *P, const real *L, real period, real *out)
{
    real kept[NY * NY], half[NY * NY], LV[NY * NR];
    demo_product(NY, NR, NY, kept, L, C);
    EACH(k, NY * NY) kept[k] = (real)(k / NY == k % NY) - kept[k];
    demo_product(NY, NY, NY, half, kept, P), demo_product(NY, NR, NR, LV, L, demo_V);
    EACH(k, NY * NR) LV[k] /= period;
    demo_clear(NY * NY, out);
    demo_add_outer(NY, NY, NY, out, half, kept), demo_add_outer(NY, NR, NY, out, LV, L);
}

/* The gain L while readings are missing or an excess is left, and the new excess. */
static int
demo_gain_with_gaps(demo_state *s, const real *innovation, real elapsed, real period, real *L)
{
    const real all_read[NR] = {0};
    real *prior = s->work, *first = prior + NY * NY, *second = first + NY * NY;
    real *excess = s->last.excess, usual[NY * NR];
    demo_copy(NY * NY, prior, s->P);
    if (s->last.has_excess) {
        s->last.has_excess = 0;
        if (demo_regulator_flow(NY, s->A, NULL, elapsed, first, NULL, second) != DEMO_REGULATOR_OK)
            return DEMO_NO_GAIN;
        EACH(i, NY) first[i * NY + i] += 1;
        demo_product(NY, NY, NY, second, first, excess);
        demo_add_outer(NY, NY, NY, prior, second, first);
    }
    demo_kalman_gain(s->C, prior, innovation, period, L);
    demo_posterior(s->C, prior, L, period, first);
    demo_kalman_gain(s->C, s->P, all_read, period, usual);
    demo_posterior(s->C, s->P, usual, period, second);
    EACH(k, NY * NY) first[k] -= second[k];
    if (!demo_is_finite(NY * NY, first)) return DEMO_NO_GAIN;
    EACH(i, NY) {
        EACH(j, NY) excess[i * NY + j] = (first[i * NY + j] + first[j * NY + i]) / 2;
        s->last.has_excess |= excess[i * NY + i] > FADED * s->P[i * NY + i];
    }
    return 0;
}

/* Correct the estimate by a sample. After a failed solve the last good P serves, so that the
   estimate can leave the place of the failure. Failing that too, it restarts from the target. */
static int demo_correct(
    demo_state *s, const demo_target *target, const real *innovation, real elapsed, real period)
{
    real *estimate = s->last.state, point[NY], L[NY * NR] = {0};
    int has_gaps = s->last.has_excess, lost = demo_update_sensors(s, estimate), status;
    demo_nearest(point, estimate, target->y);
    status = lost ? lost : demo_linearise(s, s->t, target, point);
    if (!status) status = demo_update_covariance(s);
    if (!s->covariance.exists) lost = status;
    EACH(i, NR) has_gaps |= isnan(innovation[i]) != 0;
    if (!lost && has_gaps) lost = demo_gain_with_gaps(s, innovation, elapsed, period, L);
    else if (!lost) demo_kalman_gain(s->C, s->P, innovation, period, L);
    EACH(j, NR)
        EACH(i, isnan(innovation[j]) ? 0 : NY) estimate[i] += L[i * NR + j] * innovation[j];
    if (!lost && !demo_is_finite(NY, estimate)) lost = DEMO_BAD_READING;
    if (lost) demo_copy(NY, estimate, target->y), s->last.has_excess = 0;
    return status | lost;
}
