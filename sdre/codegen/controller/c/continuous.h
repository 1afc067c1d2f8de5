/* The law in continuous time, for an integrator that keeps the controller state itself. */

/* The input u at the time t. The controller state is the estimate, then the integrals. Unless
   `rate` is NULL, it becomes that state's rate under u, or under `applied` if that is not NULL.
   A delay and rate limits are left to the caller. Returns the status; on a failure, u and `rate`
   must not be used. */
static int demo_law(
    demo_state *s, real t, const real *reading, const real *state, const real *applied, real *u,
    real *rate)
{
    const real *y = NE > 0 ? state : reading, *z = state + NE;
    demo_target target;
    real point[NY], wanted[NU] = {0};
    int status;
    if (!demo_is_finite(NR, reading)) return DEMO_BAD_READING;
    s->t = t;
    status = demo_target_at(s, 0, &target);
    if (!(status & DEMO_FAILED)) status |= demo_act(s, 0, &target, y, z, point, wanted);
    if (status & DEMO_FAILED) return status;
    EACH(k, NU) u[k] = demo_clipped(wanted[k], s->options.low[k], s->options.high[k]);
    if (!rate) return status;
    if (!applied) applied = u;
#if DEMO_ESTIMATES
    real innovation[NR], weighted[NR], pull[NY];
    status |= demo_update_sensors(s, y);
    if (!(status & DEMO_FAILED)) status |= demo_update_covariance(s);
    if (status & DEMO_FAILED) return status;
    demo_innovation(reading, y, innovation);
    demo_apply(NR, NR, weighted, demo_inverse_V, innovation);
    demo_product(1, NR, NY, pull, weighted, s->C), demo_rate(t, point, applied, rate);
    EACH(i, NY) rate[i] += demo_dot(NY, s->P + i * NY, pull);
#endif
#if DEMO_INTEGRALS
    demo_output_error(y, target.y, rate + NE);
#if DEMO_ESTIMATES
    demo_remove_bias(s, innovation, rate + NE);
#endif
    demo_stop_windup(s, t, point, target.u, z, applied, wanted, rate + NE);
#endif
    return demo_is_finite(NE + NZ, rate) ? status : status | DEMO_BAD_MODEL;
}
