/* The functions that the header describes. */

void demo_init(demo_state *s)
{
    memset(s, 0, sizeof *s);
    s->options = demo_defaults;
    demo_regulator_init(&s->regulator);
#if DEMO_ESTIMATES
    demo_filter_init(&s->filter);
#endif
}

static int demo_advance(demo_state *s, real t, real elapsed, const real *y, real *u)
{
    int status = s->has_time ? demo_carry(s, elapsed) : 0;
    s->t = t, s->age = s->has_new_ramp ? 0 : s->age + elapsed;
    if (!s->has_time) demo_before_first(s);
    s->has_time = 1, s->has_new_ramp = 0;
    status = demo_take(s, y, elapsed, status);
    demo_copy(NU, u, s->last.u);
    return status;
}

#if DEMO_HAS_STEP
int demo_step(demo_state *s, const real *y, real *u)
{
    /* Intervals are never taken as differences of times, which lose digits as a loop runs on. */
    real t = s->start + (real)s->count++ * DEMO_PERIOD;
    if (DEMO_IS_TIME_VARYING || DEMO_HAS_PATH) t = demo_instant(t);
    return demo_advance(s, t, s->has_time ? DEMO_PERIOD : 0, y, u);
}
#endif

int demo_step_at(demo_state *s, real t, const real *y, real *u)
{
    if (!isfinite(t) || (DEMO_HAS_MEMORY && s->has_time && t < s->t)) {
        if (!s->has_time) demo_before_first(s);
        demo_copy(NU, u, s->last.u);
        return DEMO_BAD_TIME;
    }
    s->start = t, s->count = 1;
    return demo_advance(s, t, s->has_time ? t - s->t : 0, y, u);
}

int demo_set_point(demo_state *s, const real *r, const real *rate)
{
    demo_target target;
    int status;
    EACH(i, NY) target.y[i] = r[i], target.rate[i] = rate ? rate[i] : 0;
    status = demo_feed_forward(&s->options, s->t, &target);
    if (status & DEMO_FAILED) return status;
    s->options.target = target, s->has_new_ramp = 1;
    s->options.motion = rate || DEMO_IS_TIME_VARYING ? DEMO_RAMP : DEMO_REST;
    if (!rate && !DEMO_IS_LINEAR) s->is_frozen = 0;
    return status;
}

int demo_applied(demo_state *s, const real *u)
{
    demo_sample *last = &s->last;
    if (!demo_is_finite(NU, u)) return DEMO_BAD_READING;
#if DEMO_INTEGRALS
    /* To the integrals, another input is like a limit. */
    real *z = last->state + NE, rate[NZ];
    int differs = 0;
    EACH(k, NU) differs |= u[k] != last->u[k];
    demo_copy(NZ, rate, last->integrand);
    if (differs && last->has_acted)
        demo_stop_windup(s, s->solved_t, s->solved_y, s->solved_u, z, u, last->wanted, rate);
    if (!demo_is_finite(NZ, rate)) return DEMO_BAD_READING;
    EACH(i, NZ) z[i] += last->elapsed / 2 * (rate[i] - last->integrand[i]);
    demo_copy(NZ, last->integrand, rate);
#endif
    if (DEMO_QUEUE && last->queued) demo_copy(NU, last->queue[last->queued - 1] + 1, u);
    demo_copy(NU, last->u, u);
    last->has_input = 1;
    return 0;
}

#if DEMO_ESTIMATES
const real *demo_estimate(const demo_state *s) { return s->last.state; }
#endif
