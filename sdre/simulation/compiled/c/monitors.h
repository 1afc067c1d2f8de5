/* What every step is checked for, as in events/, and the tolerances, as in scales.py. */

/* A state's size is at least this share of its first guess, grown as the others have grown. Less
   would spend steps on the rounding in a state that should not move. */
#define FOLLOWING 1e-3

static void demo_follow_sizes(demo_run *r, real span)
{
    real growth = 0;
    EACH(i, NL) {
        const real distance = ABS(r->now.x[i] - r->origin[i]);
        r->peaks[i] = demo_larger(r->peaks[i], distance), r->areas[i] += span * distance;
        if (i < NY) growth = demo_larger(growth, r->peaks[i] / r->sizes[i]);
    }
    EACH(i, NL) {
        const real ceiling = span > 0 ? DEMO_TRANSIENT * r->areas[i] / r->now.t : INFINITY;
        real size = demo_larger(r->peaks[i], r->sizes[i] * demo_larger(1, FOLLOWING * growth));
        if (DEMO_OUTGROWN * ceiling < r->peaks[i])
            size = demo_larger(ceiling, size / (DEMO_TRANSIENT * DEMO_TRANSIENT));
        size = demo_larger(r->rtol * size, DEMO_LEAST_SHARE * ABS(r->origin[i]));
        r->tolerances[i] = r->atol > 0 ? r->atol : size;
    }
}

#if DEMO_HAS_RATE_LIMITS && !DEMO_IS_SAMPLED
/* Whether shorter steps would give another input, since it starts to slew or turns round. */
static int demo_breaks_rate_limits(demo_run *r, const demo_piece *piece, const demo_point *next)
{
    const int count = sizeof demo_slew_checks / sizeof *demo_slew_checks;
    real sides[NU], u[NU], before = piece->t;
    int is_unchanged = r->is_smooth;
    EACH(k, NU) {
        sides[k] = (r->asked[k] > next->u[k]) - (r->asked[k] < next->u[k]), u[k] = r->now.u[k];
        is_unchanged &= sides[k] == r->sides[k];
    }
    for (int check = is_unchanged ? DEMO_EARLY_CHECKS : 0; check <= count; check++) {
        demo_point p = *next;
        if (check < count &&
            demo_evaluate_within(r, piece, piece->t + demo_slew_checks[check] * piece->span, &p))
            return 1;
        EACH(k, NU) {
            const real span = p.t - before;
            const real size = demo_larger(r->largest_input[k], ABS(next->u[k]));
            const real rounding = DEMO_INSTANT * next->t * ABS(p.u[k] - r->now.u[k]) / piece->span;
            u[k] = demo_clipped(p.u[k], u[k] + span * demo_fall[k], u[k] + span * demo_rise[k]);
            if (ABS(p.u[k] - u[k]) > DEMO_SLEW_MARGIN * r->rtol * size + rounding) return 1;
        }
        before = p.t;
    }
    EACH(k, NU) r->largest_input[k] = demo_larger(r->largest_input[k], ABS(next->u[k]));
    demo_copy(NU, r->sides, sides);
    return 0;
}
#endif

static real demo_rate_change(const demo_run *r, const demo_point *a, const demo_point *b)
{
    real change = 0;
    EACH(i, NL) change = demo_larger(change, ABS(a->rate[i] - b->rate[i]) / r->tolerances[i]);
    return change;
}

/* Whether the rate jumps within a few steps along itself, as on a switching surface. */
static int demo_slides(demo_run *r, real step)
{
    demo_point left = r->now, right = r->now, middle = {0};
    real whole;
    EACH(i, NL) right.x[i] += 8 * step * left.rate[i];
    if (demo_evaluate(r, &right)) return 0;
    whole = demo_rate_change(r, &left, &right);
    if (whole <= 0.01 * demo_rate_change(r, &left, &middle)) return 0;
    EACH(halving, 20) {
        real first, second;
        middle = left;
        EACH(i, NL) middle.x[i] = (left.x[i] + right.x[i]) / 2;
        if (demo_evaluate(r, &middle)) return 0;
        first = demo_rate_change(r, &left, &middle), second = demo_rate_change(r, &middle, &right);
        if (demo_larger(first, second) <= whole / 16) return 0;
        *(first > second ? &right : &left) = middle;
    }
    return 1;
}

/* Python measures the growth of X by another norm. The margin lets it find that growth too. */
static void demo_watch_gain(demo_run *r)
{
    if (!r->gain_runs_away)
        r->watched_t = r->s.solved_t, demo_copy(NY, r->watched_y, r->s.solved_y);
    r->gain_runs_away = demo_largest(NX * NX, r->s.X) > 10 * DIVERGENCE * r->s.gain.first_size;
}

/* A reason to stop after a step, if there is one. */
static int demo_check_progress(demo_run *r)
{
    const real t = r->now.t, step = (t - r->tested_t) / DEMO_SLIDING_STEPS;
    if (++r->step_count % DEMO_SLIDING_STEPS) return RUNNING;
    const int is_slow = step * DEMO_STALL_STEPS < DEMO_DOUBTFUL_SHARE * r->t_final;
    r->tested_t = t, r->slides = is_slow && demo_slides(r, step) ? r->slides + 1 : 0;
    if (r->slides == 2) return SLIDING;
    if (r->step_count % DEMO_STALL_STEPS) return RUNNING;
    const int diverges =
        r->peak > demo_larger(DEMO_SUSPECT_GROWTH * r->scale, 1.01 * r->marked_peak);
    const real covered = (t - r->marked_t) / r->t_final;
    r->marked_t = t, r->marked_peak = r->peak;
    return covered < (diverges ? DEMO_DOUBTFUL_SHARE : DEMO_STALL_SHARE) ? STALLED : RUNNING;
}
