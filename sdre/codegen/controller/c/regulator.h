/* The plant's Riccati equation at a state, and its gain. */

/* As a mode loses controllability X grows without bound. Under hold_gain, this much growth since
   the first state counts as a failure. */
#define DIVERGENCE ((real)1e6)

/* Divide a matrix with a row for each state by the mass matrix. */
static void demo_over_mass(int columns, real *matrix)
{
#if DEMO_HAS_MASS
    EACH(j, columns) {
        real column[NY];
        EACH(i, NY) column[i] = matrix[i * columns + j];
        EACH(i, NY) matrix[i * columns + j] = demo_dot(NY, demo_inverse_mass + i * NY, column);
    }
#else
    (void)columns, (void)matrix;
#endif
}

/* Write the equation of the deviation from the target. A fixed gain takes it at the target. */
static int demo_linearise(demo_state *s, real t, const demo_target *target, const real *point)
{
    const real *y = s->options.fixed_gain ? target->y : point;
    if (s->is_frozen) return 0;
    s->gain.is_current = s->covariance.is_current = 0;
    if (demo_A(y, target->y, target->u, &t, s->A)) return DEMO_BAD_MODEL;
    demo_B(y, &t, s->B), demo_Q(y, &t, s->Q), demo_R(y, &t, s->R);
#if DEMO_HAS_CROSS_TERM
    demo_S(y, &t, s->S);
#endif
    demo_over_mass(NY, s->A), demo_over_mass(NU, s->B);
    s->is_frozen = DEMO_IS_LINEAR || s->options.fixed_gain, s->frozen_at = t;
    return 0;
}

/* The status of a solve with this outcome and X. If X is good, the record becomes current. */
static int demo_judge(demo_state *s, demo_record *record, int outcome, int count, const real *X)
{
    int is_good = outcome < DEMO_REGULATOR_FAILED;
    if (is_good && record->first_size == 0) record->first_size = demo_largest(count, X);
    if (is_good && s->options.hold_gain)
        is_good = demo_largest(count, X) <= DIVERGENCE * record->first_size;
    if (is_good) {
        record->exists = record->is_current = 1;
        return record->status = outcome == DEMO_REGULATOR_INACCURATE ? DEMO_INACCURATE
                                : outcome == DEMO_REGULATOR_MARGINAL ? DEMO_MARGINAL
                                                                     : 0;
    }
    if (outcome != DEMO_REGULATOR_BAD_INPUT && s->options.hold_gain && record->exists) {
        s->held_gains++;
        return DEMO_HELD;
    }
    s->is_frozen = 0;
    return outcome == DEMO_REGULATOR_BAD_INPUT ? DEMO_BAD_MODEL : DEMO_NO_GAIN;
}

/* Solve the equation, with the integrals z' = C (y - r) among its states. */
static int demo_solve_regulator(demo_state *s, real *K)
{
#if DEMO_INTEGRALS
    real A[NX * NX] = {0}, B[NX * NU] = {0}, Q[NX * NX] = {0}, S[NX * NU] = {0};
    EACH(i, NY) demo_copy(NY, A + i * NX, s->A + i * NY), demo_copy(NY, Q + i * NX, s->Q + i * NY);
    EACH(i, NZ) {
        demo_copy(NY, A + (NY + i) * NX, demo_integrated + i * NY);
        demo_copy(NZ, Q + (NY + i) * NX + NY, demo_integral_weight + i * NZ);
    }
    demo_copy(NY * NU, B, s->B), demo_copy(NY * NU, S, s->S);
#else
    const real *A = s->A, *B = s->B, *Q = s->Q, *S = s->S;
#endif
    const real *cross = DEMO_HAS_CROSS_TERM ? S : NULL;
    s->regulator.goal = s->options.goal, s->regulator.limit = s->options.limit;
#if DEMO_IS_DISCRETE
    return demo_regulator_held(&s->regulator, A, B, Q, s->R, cross, DEMO_PERIOD, NZ, K, s->work);
#else
    return demo_regulator_continuous(&s->regulator, A, B, Q, s->R, cross, K);
#endif
}

/* Bring K up to date with the equation. A failure leaves it as it was. Returns the status. */
static int demo_update_gain(demo_state *s)
{
    real K[NU * NX] = {0}, X[NX * NX];
    int outcome, status;
    if (s->gain.is_current) return s->gain.status;
    outcome = demo_solve_regulator(s, K);
    demo_regulator_solution(&s->regulator, X);
    status = demo_judge(s, &s->gain, outcome, NX * NX, X);
    if (s->gain.is_current) {
        demo_copy(NU * NX, s->K, K), demo_copy(NX * NX, s->X, X);
        s->gain.residual = s->regulator.residual, s->gain.error = s->regulator.error;
    }
    return status;
}
