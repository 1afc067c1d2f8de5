/* Integral action: the states z' = C (y - r), which do not wind up against the limits. */

static void demo_output_error(const real *y, const real *target, real *error)
{
    real deviation[NY];
    demo_nearest(deviation, y, target);
    EACH(i, NY) deviation[i] -= target[i];
    demo_apply(NZ, NY, error, demo_integrated, deviation);
}

#if DEMO_ESTIMATES
/* Add the sensors' residuals to the outputs that they measure. An estimate is biased by the very
   disturbance that is to be removed, and a sensor is not. */
static void demo_remove_bias(const demo_state *s, const real *residuals, real *error)
{
#if DEMO_HAS_NONLINEAR_SENSORS
    real U[NY * NR], V[NR * NR], weights[NR], shares[NR], missed[NY];
    const demo_svd svd = {NY, NR, U, V, weights};
    demo_transpose(NR, NY, U, s->C), demo_decompose(&svd);
    EACH(i, NZ) {
        const real *output = demo_integrated + i * NY;
        demo_fit(&svd, output, shares), demo_product(1, NR, NY, missed, shares, s->C);
        EACH(j, NY) missed[j] -= output[j];
        if (demo_largest(NY, missed) <= BY_PRECISION(1e-9, 1e-5) * demo_largest(NY, output))
            error[i] += demo_dot(NR, shares, residuals);
    }
#else
    (void)s;
    EACH(i, NZ) error[i] += demo_dot(NR, demo_sensed_outputs + i * NR, residuals);
#endif
}

/* The residuals to integrate, from the innovations before and after the correction. A missing one
   is held. The next reading makes up for that, as if it had changed at a steady rate. */
static void demo_bridge(demo_sample *last, const real *before, const real *after, real *residuals)
{
    real *held = last->residuals[0], *missed = last->residuals[1];
    EACH(i, NR) {
        if (!isfinite(after[i] + before[i])) {
            residuals[i] = held[i], missed[i] += 1;
            continue;
        }
        residuals[i] = after[i] + missed[i] / 2 * (before[i] - held[i]);
        held[i] = after[i], missed[i] = 0;
    }
}
#endif

static real demo_weighted_size(const real *R, const real *v)
{
    real image[NU];
    demo_apply(NU, NU, image, R, v);
    return MATH(sqrt)(demo_dot(NU, v, image));
}

/* Take from the rate of z the part that would drive an input further past its limit. That part
   fades out over a narrow margin, since a switch would make the loop chatter. The model is at the
   time t and the state y, and `rest` is the target's input. */
static void demo_stop_windup(
    const demo_state *s, real t, const real *y, const real *rest, const real *z, const real *u,
    const real *wanted, real *rate)
{
    real R[NU * NU], excess[NU], applied[NU], pushed[NU], image[NU];
    real gradient[NZ] = {0}, direction[NZ], windup, beyond, sizes;
    EACH(k, NU) excess[k] = wanted[k] - u[k], applied[k] = u[k] - rest[k];
    if (demo_largest(NU, excess) == 0) return;
    demo_R(y, &t, R), demo_apply(NU, NU, image, R, excess);
    EACH(k, NU) {
        pushed[k] = demo_dot(NZ, s->K + k * NX + NY, z);
        EACH(i, NZ) gradient[i] -= s->K[k * NX + NY + i] * image[k];
    }
    windup = demo_dot(NZ, gradient, rate);
    if (!(windup > 0)) return;
    beyond = demo_weighted_size(R, excess);
    sizes = demo_weighted_size(R, applied) + demo_weighted_size(R, pushed);
    windup *= beyond / demo_larger(beyond, DEMO_ANTI_WINDUP_MARGIN * sizes);
    demo_apply(NZ, NZ, direction, demo_inverse_integral_weight, gradient);
    windup /= demo_dot(NZ, gradient, direction);
    EACH(i, NZ) rate[i] -= windup * direction[i];
}
