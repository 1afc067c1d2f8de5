/* One sample: from a reading, through each part in turn, to the input.

   The estimate is corrected at each sample and follows the model until the next. The integrals
   follow the trapezoidal rule: `demo_carry` adds one half of it, and `demo_take` the other. */

/* The input before its limits, for the state y and the integrals z, so long after the present.
   `point` becomes y with its angles near the target's. Returns the status. */
static int demo_act(
    demo_state *s, real ahead, const demo_target *target, const real *y, const real *z, real *point,
    real *wanted)
{
    const real t = demo_time(s, ahead);
    demo_target aim = *target;
    real deviation[NX];
    int status;
    demo_nearest(point, y, target->y);
    status = demo_linearise(s, t, target, point);
    if (!status) status = demo_update_gain(s);
    if (status & DEMO_FAILED) return status;
    if (!(status & DEMO_HELD)) {
        s->solved_t = t;
        demo_copy(NY, s->solved_y, point), demo_copy(NU, s->solved_u, target->u);
    }
#if DEMO_IS_DISCRETE
    demo_allow_for_hold(s, ahead, &aim);
#endif
    EACH(i, NY) deviation[i] = point[i] - aim.y[i];
    demo_copy(NZ, deviation + NY, z);
    EACH(k, NU) wanted[k] = aim.u[k] - demo_dot(NX, s->K + k * NX, deviation);
    return demo_is_finite(NU, wanted) ? status : status | DEMO_BAD_READING;
}

/* Start the estimate over, from the set-point. */
static void demo_restart_estimate(demo_state *s)
{
    demo_target target;
    demo_set_point_at(s, 0, &target);
    demo_copy(NE, s->last.state, demo_is_finite(NY, target.y) ? target.y : s->options.target.y);
    s->last.has_excess = 0;
}

/* What stands for the last sample at the first one. */
static void demo_before_first(demo_state *s)
{
    const demo_options *o = &s->options;
    demo_sample *last = &s->last;
    if (!last->has_input) {
        demo_target target;
        if (demo_target_at(s, 0, &target) & DEMO_FAILED) target = o->target;
        EACH(k, NU) last->u[k] = demo_clipped(target.u[k], o->low[k], o->high[k]);
    }
    last->has_input = 1;
    if (o->has_first_estimate) demo_copy(NE, last->state, o->first_estimate);
    else demo_restart_estimate(s);
#if DEMO_QUEUE
    last->queued = DEMO_DELAYED_SAMPLES;
    EACH(row, DEMO_DELAYED_SAMPLES) {
        last->queue[row][0] = DEMO_DELAY + DEMO_PERIOD * (real)(row - DEMO_DELAYED_SAMPLES);
        demo_copy(NU, last->queue[row] + 1, last->u);
    }
#endif
}

/* Carry the last sample over a time, to just before the next. The clock is left to the caller. */
static int demo_carry(demo_state *s, real span)
{
    demo_sample *last = &s->last;
    int status = 0;
#if DEMO_ESTIMATES
    real from = 0;
    for (int piece = 0; piece <= DEMO_QUEUE && from < span && !status; piece++) {
        real to = span;
        const real *u = demo_acting(last, from, &to);
        status = demo_predict(s, from, to, u, last->state), from = to;
    }
    if (status) demo_restart_estimate(s);
#endif
    EACH(i, NZ) last->state[NE + i] += span / 2 * last->integrand[i];
    EACH(row, DEMO_QUEUE ? last->queued : 0) last->queue[row][0] -= span;
    return status;
}

#if DEMO_QUEUE
/* Drop the inputs that no longer act. Returns whether there is room for another. */
static int demo_tidy_queue(demo_sample *last)
{
    int old = 0;
    while (old + 1 < last->queued && last->queue[old + 1][0] <= DEMO_SAME_TIME) old++;
    last->queued -= old;
    memmove(last->queue, last->queue + old, (size_t)last->queued * sizeof *last->queue);
    return last->queued < DEMO_QUEUE;
}

/* Move y to the time at which the next input arrives, and add up what the integrals will gather. */
static int demo_predict_arrival(const demo_state *s, real ahead, real *y, real *gathered)
{
    real from = 0;
    for (int piece = 0; piece <= DEMO_QUEUE && from < ahead; piece++) {
        real to = ahead;
        const real *u = demo_acting(&s->last, from, &to);
        EACH(end, 2) {
            if (end && demo_predict(s, from, to, u, y)) return DEMO_BAD_MODEL;
#if DEMO_INTEGRALS
            demo_target target;
            real error[NZ];
            demo_set_point_at(s, end ? to : from, &target), demo_output_error(y, target.y, error);
            EACH(i, NZ) gathered[i] += (to - from) / 2 * error[i];
#else
            (void)gathered;
#endif
        }
        from = to;
    }
    return 0;
}
#endif

/* The state y to act on, and the error of the integral's outputs. Returns the status. */
static int demo_observe(
    demo_state *s, const demo_target *target, const real *reading, real elapsed, real *y,
    real *error)
{
    int status = 0;
#if DEMO_ESTIMATES
    const real period = DEMO_IS_DISCRETE || elapsed == 0 ? DEMO_PERIOD : elapsed;
    real innovation[NR];
    EACH(i, NR)
        if (isinf(reading[i])) return DEMO_BAD_READING;
    demo_innovation(reading, s->last.state, innovation);
    if (period > 0) status = demo_correct(s, target, innovation, elapsed, period);
    else status = demo_update_sensors(s, s->last.state);
    if (status & DEMO_FAILED) return status;
    demo_copy(NY, y, s->last.state);
#else
    (void)s, (void)elapsed;
    if (!demo_is_finite(NY, reading)) return DEMO_BAD_READING;
    demo_copy(NY, y, reading);
#endif
#if DEMO_INTEGRALS
    demo_output_error(y, target->y, error);
#else
    (void)target, (void)error;
#endif
#if DEMO_INTEGRALS && DEMO_ESTIMATES
    real left[NR], residuals[NR];
    demo_innovation(reading, y, left), demo_bridge(&s->last, innovation, left, residuals);
    demo_remove_bias(s, residuals, error);
#endif
    return status;
}

/* Choose the input. Unless that fails, it replaces the last one, and the integrals move. */
static int demo_decide(demo_state *s, const real *reading, real elapsed)
{
    demo_sample *last = &s->last;
    demo_target target;
    real y[NY] = {0}, point[NY], u[NU], wanted[NU] = {0}, ahead = 0;
    real error[DEMO_SOME(NZ)] = {0}, z[DEMO_SOME(NZ)] = {0}, used[DEMO_SOME(NZ)] = {0};
    int status = demo_target_at(s, 0, &target);
    if (!(status & DEMO_FAILED)) status |= demo_observe(s, &target, reading, elapsed, y, error);
    if (status & DEMO_FAILED) return status;
    EACH(i, NZ) z[i] = last->state[NE + i], used[i] = z[i] + elapsed / 2 * error[i];
#if DEMO_QUEUE
    real gathered[DEMO_SOME(NZ)] = {0};
    ahead = demo_clipped(s->options.end - s->t, 0, DEMO_DELAY);
    /* A fixed gain belongs to the first target, not to the one ahead. */
    if (s->options.fixed_gain) status |= demo_linearise(s, s->t, &target, target.y);
    status |= demo_predict_arrival(s, ahead, y, gathered) | demo_target_at(s, ahead, &target);
    if (status & DEMO_FAILED) return status;
    /* The integrals start when the first input arrives, since nothing can act before. */
    EACH(i, NZ) {
        if (last->has_acted) used[i] += gathered[i];
        else used[i] = z[i], z[i] = -gathered[i];
    }
#endif
    status |= demo_act(s, ahead, &target, y, used, point, wanted);
    if (status & DEMO_FAILED) return status;
    EACH(k, NU) {
        u[k] = wanted[k];
#if DEMO_HAS_RATE_LIMITS
        const real span = last->has_acted ? elapsed : DEMO_PERIOD, before = last->u[k];
        if (span > 0)
            u[k] = demo_clipped(u[k], before + span * demo_fall[k], before + span * demo_rise[k]);
        else u[k] = before;
#endif
        u[k] = demo_clipped(u[k], s->options.low[k], s->options.high[k]);
    }
#if DEMO_INTEGRALS
    demo_stop_windup(s, demo_time(s, ahead), point, target.u, used, u, wanted, error);
    EACH(i, NZ) z[i] += elapsed / 2 * error[i];
    if (!demo_is_finite(NZ, z)) return status | DEMO_BAD_READING;
    demo_copy(NZ, last->state + NE, z), demo_copy(NZ, last->integrand, error);
#endif
    demo_copy(NU, last->u, u), demo_copy(NU, last->wanted, wanted);
    last->has_acted = 1;
    return status;
}

/* Act on a reading made `elapsed` after the last, once the last sample has been carried here with
   this status. The input is then s->last.u. */
static int demo_take(demo_state *s, const real *reading, real elapsed, int status)
{
    demo_sample *last = &s->last;
#if DEMO_QUEUE
    if (!demo_tidy_queue(last)) status |= DEMO_BAD_TIME;
#endif
    if (!(status & DEMO_FAILED)) status |= demo_decide(s, reading, elapsed);
    if (status & DEMO_FAILED) demo_clear(NZ, last->integrand), demo_copy(NU, last->wanted, last->u);
    last->elapsed = elapsed;
#if DEMO_QUEUE
    if (last->queued < DEMO_QUEUE) {
        last->queue[last->queued][0] = DEMO_DELAY;
        demo_copy(NU, last->queue[last->queued++] + 1, last->u);
    }
#endif
    return status;
}
