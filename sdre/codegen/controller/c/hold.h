/* The feed-forward for an input that is held, while the input u*(t) of the set-point moves.

   A held input cannot keep the plant on the set-point, so it ripples about it. The ripple of least
   cost is the periodic solution of e' = A e + B (u - u*) that minimises the cost of one period. */

/* The chain has e, u - u* and the two derivatives of that. The first two parts are to be found. */
enum { CHAIN = NY + 3 * NU, SOUGHT = NY + NU, CONDITIONS = NY + NZ + NU };

/* The change and the cost of the chain over one period, in `units`. Returns whether they exist. */
static int demo_one_period(demo_state *s, real *units, real *change, real *cost, real *work)
{
    real *Z = work, *W = Z + CHAIN * CHAIN;
    demo_clear(2 * CHAIN * CHAIN, work), demo_copy(NY, units, demo_scale);
    EACH(k, NU) {
        /* An input's unit moves some state by its scale within a period, or within its own lag. */
        real effect = 0;
        EACH(i, NY) {
            const real lag = 1 / DEMO_PERIOD + ABS(s->A[i * NY + i]);
            effect = demo_larger(effect, ABS(s->B[i * NU + k]) / (demo_scale[i] * lag));
            Z[i * CHAIN + NY + k] = DEMO_PERIOD * s->B[i * NU + k];
            W[i * CHAIN + NY + k] = W[(NY + k) * CHAIN + i] = s->S[i * NU + k];
        }
        EACH(link, 3) units[NY + link * NU + k] = effect > 0 ? 1 / effect : 1;
        demo_copy(NU, W + (NY + k) * CHAIN + NY, s->R + k * NU);
    }
    EACH(i, NY)
        EACH(j, NY)
            Z[i * CHAIN + j] = DEMO_PERIOD * s->A[i * NY + j], W[i * CHAIN + j] = s->Q[i * NY + j];
    EACH(k, 2 * NU) Z[(NY + k) * CHAIN + SOUGHT + k] = 1;
    EACH(i, CHAIN)
        EACH(j, CHAIN)
            Z[i * CHAIN + j] *= units[j] / units[i], W[i * CHAIN + j] *= units[i] * units[j];
    return demo_regulator_flow(CHAIN, Z, W, 1, change, cost, W + CHAIN * CHAIN) ==
           DEMO_REGULATOR_OK;
}

/* Move the chain along the null space of the conditions, to its least cost. */
static void demo_cheapen(const demo_svd *conditions, const real *cost, real *chain, real *work)
{
    real *N = work, *image = N + SOUGHT * SOUGHT, *U = image + SOUGHT * SOUGHT;
    real weights[SOUGHT], gradient[SOUGHT], slope[SOUGHT], move[SOUGHT];
    demo_svd reduced = {0, 0, U, U + SOUGHT * SOUGHT, weights};
    int count = 0;
    EACH(j, SOUGHT) {
        if (conditions->weights[j] != 0) continue;
        EACH(i, SOUGHT) N[count * SOUGHT + i] = conditions->V[i * SOUGHT + j];
        EACH(i, SOUGHT)
            image[count * SOUGHT + i] = demo_dot(SOUGHT, cost + i * CHAIN, N + count * SOUGHT);
        count++;
    }
    reduced.rows = reduced.columns = count;
    demo_clear(count * count, U), demo_add_outer(count, SOUGHT, count, U, N, image);
    demo_apply(SOUGHT, CHAIN, gradient, cost, chain);
    EACH(j, SOUGHT) slope[j] = j < count ? demo_dot(SOUGHT, N + j * SOUGHT, gradient) : 0;
    demo_decompose(&reduced), demo_fit(&reduced, slope, move);
    EACH(j, count)
        EACH(i, SOUGHT) chain[i] -= N[j * SOUGHT + i] * move[j];
}

/* Complete a chain whose derivatives are given. The integral's outputs have no error at the
   samples, and an input that is pinned to a limit stays there. Returns whether that worked. */
static int demo_ripple(demo_state *s, const int *is_pinned, real *chain)
{
    real *change = s->work, *cost = change + CHAIN * CHAIN, *work = cost + CHAIN * CHAIN;
    real units[CHAIN], weights[SOUGHT], right[CONDITIONS] = {0};
    const demo_svd svd = {CONDITIONS, SOUGHT, work, work + CONDITIONS * SOUGHT, weights};
    if (!demo_one_period(s, units, change, cost, work)) return 0;
    for (int j = SOUGHT; j < CHAIN; j++) chain[j] /= units[j];
    demo_clear(CONDITIONS * SOUGHT, svd.U);
    EACH(i, NY) {
        demo_copy(SOUGHT, svd.U + i * SOUGHT, change + i * CHAIN);
        right[i] = -demo_dot(2 * NU, change + i * CHAIN + SOUGHT, chain + SOUGHT);
    }
#if DEMO_INTEGRALS
    EACH(i, NZ)
        EACH(j, NY) svd.U[(NY + i) * SOUGHT + j] = demo_integrated[i * NY + j] * units[j];
#endif
    EACH(k, NU) svd.U[(NY + NZ + k) * SOUGHT + NY + k] = (real)is_pinned[k];
    EACH(i, CONDITIONS) {
        const real largest = demo_largest(SOUGHT, svd.U + i * SOUGHT);
        EACH(j, largest > 0 ? SOUGHT : 0) svd.U[i * SOUGHT + j] /= largest;
        right[i] = largest > 0 ? right[i] / largest : 0;
    }
    demo_decompose(&svd), demo_fit(&svd, right, chain);
    demo_cheapen(&svd, cost, chain, svd.V + SOUGHT * SOUGHT);
    EACH(j, SOUGHT) chain[j] *= units[j];
    return demo_is_finite(SOUGHT, chain);
}

/* Turn the target into the state to be in at this sample, and the input to hold from there.
   u* is taken as the parabola through three times within the period. */
static void demo_allow_for_hold(demo_state *s, real ahead, demo_target *aim)
{
    demo_target later[3];
    real chain[CHAIN] = {0}, offset[NU];
    int is_pinned[NU], has_moved = 0;
    if (s->options.motion == DEMO_REST) return;
    EACH(node, 3)
        if (demo_target_at(s, ahead + demo_hold_shares[node] * DEMO_PERIOD, later + node) &
            DEMO_FAILED)
            return;
    EACH(i, NY) {
        const real rates[4] = {aim->rate[i], later[0].rate[i], later[1].rate[i], later[2].rate[i]};
        const real reach = DEMO_JUMP * DEMO_PERIOD * demo_largest(4, rates) +
                           DEMO_JUMP_ROUNDING * (ABS(aim->y[i]) + demo_scale[i]);
        if (ABS(later[2].y[i] - aim->y[i]) > reach) return; /* A step has no parabola. */
    }
    EACH(k, NU) {
        real changes[3];
        int is_low = 1, is_high = 1;
        EACH(node, 3) {
            const real u = later[node].u[k];
            changes[node] = u - aim->u[k], has_moved |= u != aim->u[k];
            is_low &= u == s->options.low[k], is_high &= u == s->options.high[k];
        }
        is_pinned[k] = is_low || is_high;
        offset[k] = demo_dot(3, demo_hold_derivatives, changes);
        chain[SOUGHT + k] = -demo_dot(3, demo_hold_derivatives + 3, changes);
        chain[SOUGHT + NU + k] = -demo_dot(3, demo_hold_derivatives + 6, changes);
    }
    if (!has_moved || !demo_ripple(s, is_pinned, chain)) return;
    EACH(i, NY) aim->y[i] += chain[i];
    EACH(k, NU) aim->u[k] += offset[k] + chain[NY + k];
}
