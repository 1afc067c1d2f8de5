/* What is kept of a step: its samples, its end, and what it adds to the four figures. */

/* A crossing within a step is found by so many halvings. */
#define HALVINGS 16

static void demo_log_point(demo_run *r, const demo_point *p)
{
    const int inputs = r->is_controlled ? NU : 0;
    real *row = demo_new_row(r, &r->steps, 1 + NP + inputs, p->t);
    if (row) demo_copy(NP, row + 1, p->x), demo_copy(inputs, row + 1 + NP, p->u);
}

static void demo_estimate_at(demo_run *r, const demo_point *p, real *estimate)
{
#if DEMO_IS_SAMPLED && DEMO_ESTIMATES
    const demo_sample last = r->s.last;
    if (demo_carry(&r->s, demo_larger(p->t - r->s.t, 0))) EACH(i, NE) r->s.last.state[i] = NAN;
    demo_copy(NE, estimate, r->s.last.state);
    r->s.last = last;
#else
    (void)r;
    demo_copy(NE, estimate, p->x + NP);
#endif
}

/* Keep the samples up to t, or none if the loop fails at one. Returns whether it did. */
static int demo_keep_samples(demo_run *r, const demo_piece *piece, real t)
{
    const int inputs = r->is_controlled ? NU : 0, width = 2 + NP + (inputs ? NU + NE : 0);
    /* A sample at the end of the step waits for the next input. */
    const real before = t == r->t_final ? INFINITY : t * (1 - DEMO_INSTANT);
    long long kept = r->samples.count;
    for (; kept < r->sample_count && r->times[kept] < before; kept++) {
        real *row = r->samples.rows + kept * width;
        demo_point p;
        if (demo_evaluate_within(r, piece, r->times[kept], &p)) return 1;
        row[0] = p.t, row[width - 1] = p.x[NL];
        demo_copy(NP, row + 1, p.x), demo_copy(inputs, row + 1 + NP, p.u);
        if (inputs) demo_estimate_at(r, &p, row + 1 + NP + NU);
    }
    r->samples.count = kept;
    return 0;
}

/* The top of the parabola through three evenly spaced values, and its place between -1 and 1.
   With no top between them, the middle value and 0. */
static real demo_top(const real *values, real *place)
{
    const real slope = (values[2] - values[0]) / 2, bend = 2 * values[1] - values[0] - values[2];
    *place = bend > ABS(slope) ? slope / bend : 0;
    return values[1] + slope * *place / 2;
}

static real demo_squared_error(demo_run *r, real t)
{
    real x[NV], error[NY];
    demo_interpolate(&r->piece, t, x), demo_tracking_error(r, t, x, error);
    return demo_dot(NY, error, error);
}

/* The error's integral by Boole's rule, its largest value, and its last exit from the band. */
static void demo_follow_error(demo_run *r)
{
    const real start = r->piece.t, quarter = r->piece.span / 4;
    real e[5], place, band;
    int last = -1;
    EACH(k, 5) e[k] = demo_squared_error(r, start + k * quarter);
    r->error_integral += quarter * (14 * (e[0] + e[4]) + 64 * (e[1] + e[3]) + 24 * e[2]) / 45;
    r->largest_error = demo_larger(r->largest_error, demo_larger(e[0], e[4]));
    EACH(k, 3) r->largest_error = demo_larger(r->largest_error, demo_top(e + k, &place));
    r->last_error = e[4], band = DEMO_SETTLED * DEMO_SETTLED * r->largest_error;
    EACH(k, 5)
        if (e[k] > band) last = k;
    if (last >= 0) r->unsettled_time = start + last * quarter;
    EACH(k, last >= 0 && last < 4 ? HALVINGS : 0) {
        const real t = r->unsettled_time + ldexp(quarter, -1 - k);
        if (demo_squared_error(r, t) > band) r->unsettled_time = t;
    }
}

static int demo_is_saturated(const demo_run *r, const real *u)
{
    EACH(k, NU)
        if (u[k] <= r->s.options.low[k] || u[k] >= r->s.options.high[k]) return 1;
    return 0;
}

/* The peak input and the time in saturation. Few steps need evaluations of their own. */
static void demo_follow_input(demo_run *r, const demo_point *next)
{
    const demo_piece *piece = &r->piece;
    const int first = demo_is_saturated(r, r->now.u), last = demo_is_saturated(r, next->u);
    real sizes[3] = {demo_largest(NU, r->now.u), 0, demo_largest(NU, next->u)}, place;
    real unchanged = first == last ? piece->span : 0;
    const real larger = demo_larger(sizes[0], sizes[2]), half = piece->span / 2;
    demo_point p;
    EACH(k, first == last ? 0 : HALVINGS) {
        const real span = unchanged + ldexp(half, -k);
        if (demo_evaluate_within(r, piece, piece->t + span, &p)) break;
        if (demo_is_saturated(r, p.u) == first) unchanged = span;
    }
    r->saturated_time += first * unchanged + last * (piece->span - unchanged);
    r->peak_input = demo_larger(r->peak_input, larger);
    if (DEMO_IS_SAMPLED || 2 * larger <= r->peak_input) return;
    if (demo_evaluate_within(r, piece, piece->t + half, &p)) return;
    sizes[1] = demo_largest(NU, p.u);
    if (demo_top(sizes, &place) <= r->peak_input) return;
    if (demo_evaluate_within(r, piece, p.t + place * half, &p)) return;
    r->peak_input = demo_larger(r->peak_input, demo_larger(sizes[1], demo_largest(NU, p.u)));
    demo_log_point(r, &p);
}

/* The RMS error, the peak input, the time in saturation, and the settling time or NaN. */
void demo_run_figures(const demo_run *r, real *figures)
{
    const int has_settled = r->last_error <= DEMO_SETTLED * DEMO_SETTLED * r->largest_error;
    figures[0] = sqrt(r->error_integral / r->now.t), figures[1] = r->peak_input;
    figures[2] = r->saturated_time, figures[3] = has_settled ? r->unsettled_time : NAN;
}
