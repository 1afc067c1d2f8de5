/* Step the loop through time. Whenever the C returns, the run can go on from its struct alone. */

/* The loop is stiff once so many more steps were unresolved than not. Radau then takes over, unless
   the explicit method would end within so many steps, which cost less than Radau's. */
#define STIFF_STEPS 15
#define FEW_STEPS 300
/* A failure is approached in ever shorter steps, down to this share of the time. */
#define CLOSEST 1e-7
/* The cost is resolved down to this share of its rate at the states' sizes. */
#define LEAST_COST 1e-6

/* Begin the stretch up to the next stop, sample or arrival. Returns a reason to stop, if any. */
static int demo_begin_stretch(demo_run *r)
{
    for (;;) {
        while (r->stops[r->stretch] <= r->now.t) r->stretch++;
        const real stop = r->stops[r->stretch];
        r->until = nextafter(stop, 0);
        r->end = stop < r->t_final * (1 - DEMO_INSTANT) ? stop : r->t_final;
#if DEMO_IS_SAMPLED
        const int reason = r->is_controlled ? demo_hold_input(r) : RUNNING;
        if (reason) return r->end = r->now.t, reason;
#endif
        if (r->end == r->t_final || r->end - r->now.t > DEMO_INSTANT * r->end) break;
        r->now.t = r->end;
    }
    demo_point first = r->now;
    if (demo_evaluate(r, &first)) return FAILED;
    r->now = first, r->is_smooth = 0;
    return RUNNING;
}

/* Find the input at t = 0. Only `stops` and the state must be set yet. */
int demo_run_begin(demo_run *r)
{
    demo_target target;
    demo_target_at(&r->s, 0, &target);
    EACH(k, NU) r->now.u[k] = demo_clipped(target.u[k], r->s.options.low[k], r->s.options.high[k]);
    r->marked_peak = INFINITY;
    return demo_begin_stretch(r);
}

/* The tolerances at the start, and a first step in which the loop moves by a hundredth. */
static void demo_choose_first_step(demo_run *r)
{
    real speed = 0;
    demo_follow_sizes(r, 0);
    EACH(i, NY) {
        real error[NY] = {0}, effort[NU], rate;
        error[i] = r->sizes[i];
        EACH(k, NU) effort[k] = -r->s.K[k * NX + i] * error[i];
        demo_cost_rate(&r->now.t, r->now.x, error, effort, &rate);
        r->least_cost_rate += isfinite(rate) ? LEAST_COST * ABS(rate) : 0;
    }
    EACH(i, NL)
        speed = demo_larger(speed, ABS(r->now.rate[i]) / demo_larger(r->sizes[i], r->peaks[i]));
    r->step = 0.01 / demo_larger(speed, 1 / r->t_final);
}

static int demo_accept(demo_run *r, const demo_point *next, const demo_piece *piece)
{
    r->piece = *piece;
    if (r->is_controlled) demo_follow_error(r), demo_follow_input(r, next);
    demo_log_point(r, next);
    r->now = *next, r->is_smooth = 1, r->was_rejected = r->is_jacobian_new = 0;
    demo_follow_sizes(r, piece->span), demo_watch_gain(r);
    if (r->may_switch && r->stiffness >= STIFF_STEPS)
        r->is_implicit |= r->t_final - next->t > FEW_STEPS * piece->span;
    return demo_check_progress(r);
}

/* Try one step. Returns a reason to stop, if there is one. */
static int demo_attempt(demo_run *r)
{
    demo_point next;
    demo_piece piece;
    real error, factor, step;
    int stop;
    if (r->doubt.status) return DOUBTFUL;
    if (r->now.t >= r->t_final) return FINISHED;
    if (r->now.t >= r->end && (stop = demo_begin_stretch(r))) return stop;
    if (r->doubt.status) return DOUBTFUL;
    if (r->step == 0) demo_choose_first_step(r);
    step = demo_smaller(r->step, r->longest[r->stretch]);
    next.t = r->now.t + step < r->end * (1 - 16 * EPS) ? r->now.t + step : r->end;
    piece.t = r->now.t, piece.span = next.t - piece.t;
    if (step <= 10 * EPS * piece.t || step < DBL_MIN) return SHRANK;
    error = (r->is_implicit ? demo_implicit_step : demo_explicit_step)(r, &next, &piece);
    if (error <= 1) {
        const real largest = demo_largest(NP, next.x);
        if (largest > DEMO_BLOW_UP * r->scale) return BLEW_UP;
        r->peak = demo_larger(r->peak, largest);
#if DEMO_HAS_RATE_LIMITS && !DEMO_IS_SAMPLED
        if (r->is_controlled && demo_breaks_rate_limits(r, &piece, &next)) error = INFINITY;
#endif
    }
    if (error <= 1 && demo_keep_samples(r, &piece, next.t)) error = NAN;
    factor = isnan(error) ? 0 : 0.9 * pow(error + DBL_MIN, r->is_implicit ? -0.25 : -0.2);
    factor = demo_clipped(factor, 0.2, r->was_rejected ? 1 : 10);
    if (error <= 1) {
        /* An unchanged step keeps Radau's factors. One that a stop cut short says little. */
        if (r->is_implicit && factor > 1 && factor < 1.2) factor = 1;
        r->step = demo_larger(factor * piece.span, next.t == r->end && factor >= 1 ? step : 0);
        return demo_accept(r, &next, &piece);
    }
    /* The run never comes to the states of a rejected step, so their doubts do not count. */
    r->step = factor * piece.span, r->was_rejected = 1, r->doubt.status = 0;
    const real reached = piece.t > 0 ? piece.t : EPS * r->t_final;
    return isnan(error) && piece.span <= CLOSEST * reached ? FAILED : RUNNING;
}

/* Go on for about so many evaluations. Returns RUNNING, or else the reason to stop. */
int demo_run_advance(demo_run *r, int evaluations)
{
    const long long last = r->evaluations + evaluations;
    int stop = RUNNING;
    while (!stop && r->evaluations < last) stop = demo_attempt(r);
    return stop;
}
