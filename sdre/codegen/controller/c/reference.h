/* Where the plant should be at each time, and the input that keeps it there. */

/* A set-point can be followed if no more than this share of its rate is beyond the inputs. */
#define FOLLOWABLE BY_PRECISION(1e-4, 1e-2)
/* The terms of f may cancel. Their size is then found by a move of this share of each state. */
#define NEARBY ((real)1e-3)

/* A sum of times, but never short of its decimal value, at which a set-point may step. */
static real demo_instant(real t)
{
    real power = 1, decimal;
    for (int k = 0; k < (int)BY_PRECISION(22, 10) && ABS(t) * power < BY_PRECISION(1e14, 1e5); k++)
        power *= 10;
    decimal = MATH(rint)(t * power) / power;
    return decimal > t && decimal - t <= 4 * EPS * ABS(t) ? decimal : t;
}

static real demo_time(const demo_state *s, real ahead)
{
    return ahead == 0 ? s->t : demo_instant(s->t + ahead);
}

#if DEMO_TABLE_KNOTS
/* A piecewise polynomial, whose values are held beyond its ends. */
static void demo_path(real t, real *y, real *rate)
{
    int low = 0, high = DEMO_TABLE_KNOTS - 1;
    demo_clear(NY, rate);
    if (t < demo_knots[low] || t >= demo_knots[high]) {
        demo_copy(NY, y, demo_ends + (t < demo_knots[low] ? 0 : NY));
        return;
    }
    while (high - low > 1) {
        const int middle = (low + high) / 2;
        if (t < demo_knots[middle]) high = middle;
        else low = middle;
    }
    demo_clear(NY, y);
    EACH(power, DEMO_TABLE_TERMS)
        EACH(i, NY) {
            const real x = t - demo_knots[low];
            rate[i] = rate[i] * x + y[i];
            y[i] = y[i] * x + demo_pieces[(low * DEMO_TABLE_TERMS + power) * NY + i];
        }
}
#elif DEMO_HAS_PATH
/* At a corner the rate is taken from just ahead, since that is what a held input must follow. */
static void demo_path(real t, real *y, real *rate)
{
    const real later = t + 8 * EPS * (ABS(t) + DEMO_SHORT_TIME);
    demo_path_value(&t, y), demo_path_rate(&later, rate);
}
#endif

/* The set-point and its rate, so long after the present. Only one at rest has its input yet. */
static void demo_set_point_at(const demo_state *s, real ahead, demo_target *target)
{
    *target = s->options.target;
    if (s->options.motion == DEMO_RAMP)
        EACH(i, NY) target->y[i] += target->rate[i] * (s->age + ahead);
#if DEMO_HAS_PATH
    if (s->options.motion == DEMO_PATH) demo_path(demo_time(s, ahead), target->y, target->rate);
#endif
}

/* E times the target's rate, less f: what the inputs must give. `terms` has the sizes of both. */
static void demo_needed(real t, const demo_target *target, real *needed, real *terms)
{
    real drift[NY];
    demo_f(target->y, &t, drift);
#if DEMO_HAS_MASS
    demo_apply(NY, NY, needed, demo_mass, target->rate);
#else
    demo_copy(NY, needed, target->rate);
#endif
    EACH(i, NY) terms[i] = ABS(needed[i]) + ABS(drift[i]), needed[i] -= drift[i];
}

/* Whether the target's input keeps the plant on it, as a status. */
static int
demo_check_target(real t, const demo_target *target, const real *needed, const real *terms)
{
    real B[NY * NU], miss[NY], moved[NY], here[NY], there[NY];
    int misses = 0;
    demo_B(target->y, &t, B);
    EACH(i, NY) {
        const real push = demo_dot(NU, B + i * NU, target->u);
        miss[i] = ABS(needed[i] - push) / FOLLOWABLE - terms[i] - ABS(push);
        misses |= miss[i] > 0;
    }
    if (!(demo_is_finite(NY, miss) && demo_is_finite(NY, target->y))) return DEMO_BAD_SET_POINT;
    if (!misses) return 0;
    EACH(i, NY) {
        /* Unequal moves do not cancel in a difference of two states. */
        const real share = NEARBY * (1 - (real)i / (2 * NY));
        moved[i] = target->y[i] + share * demo_larger(demo_scale[i], ABS(target->y[i]));
    }
    demo_f(target->y, &t, here), demo_f(moved, &t, there);
    EACH(i, NY)
        if (miss[i] > 0 && !(miss[i] <= ABS(there[i] - here[i]))) return DEMO_UNFOLLOWABLE;
    return 0;
}

/* Give the target its input, and return the status. */
static int demo_feed_forward(const demo_options *o, real t, demo_target *target)
{
    real needed[NY], terms[NY];
    int status;
    demo_needed(t, target, needed, terms);
    demo_allocate(o, t, target->y, needed, target->u);
    status = demo_check_target(t, target, needed, terms);
    EACH(k, NU)
        if (target->u[k] < o->low[k] || target->u[k] > o->high[k]) status |= DEMO_BEYOND_LIMITS;
    return status;
}

/* The whole target, so long after the present. Returns the status. */
static int demo_target_at(const demo_state *s, real ahead, demo_target *target)
{
    real needed[NY], terms[NY];
    demo_set_point_at(s, ahead, target);
    if (s->options.motion != DEMO_REST)
        return demo_feed_forward(&s->options, demo_time(s, ahead), target);
    if (!DEMO_IS_TIME_VARYING) return 0;
    /* Such a plant may leave the origin by itself. */
    demo_needed(demo_time(s, ahead), target, needed, terms);
    return demo_check_target(demo_time(s, ahead), target, needed, terms);
}

/* The state with whole turns taken off its angles, to lie within half a turn of the target. */
static void demo_nearest(real *point, const real *y, const real *target)
{
    demo_copy(NY, point, y);
#if DEMO_HAS_ANGLES
    EACH(i, NY)
        if (demo_is_angle[i] != 0) point[i] -= TURN * MATH(rint)((y[i] - target[i]) / TURN);
#else
    (void)target;
#endif
}
