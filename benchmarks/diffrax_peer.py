"""diffrax as a careful user would drive it: Riccati backward with dense output, then x forward."""

import diffrax
import jax
import jax.numpy as jnp


def broadcast_product(a, b):
    return jnp.sum(a[..., :, :, None] * b[..., None, :, :], axis=-2)


def equations(model, product):
    """P′, x′ and u. Whatever is constant is computed once."""
    B = model.B

    def gain_factor(R):
        return B.mT / R if R.shape[-1] == 1 else jnp.linalg.solve(R, B.mT)

    fixed = None if callable(model.R) else gain_factor(model.R)

    def parts(t, P):
        A, _, Q, R = model.at(t)
        K = product(gain_factor(R) if fixed is None else fixed, P)
        return A, Q, R, K, A - product(B, K).sum(0)

    def riccati(t, P, _):
        A, Q, R, K, F = parts(t, P)
        PF = product(P, F)
        if model.feedback:
            return -(PF + PF.mT + Q + product(K.mT, product(R, K)))
        return -(Q + product(A.T, P) + PF)

    state = lambda t, x, P: product(parts(t, P)[4], x[:, None])[:, 0]
    control = lambda t, x, P: -product(parts(t, P)[3], x[:, None]).ravel()
    return riccati, state, control


def runner(solver, adaptive, max_steps, ts, product=jnp.matmul, differentiated=False):
    """`run(model, setting) -> (x, u, steps, P(0))`, for a tolerance or a number of steps."""

    def run(model, setting):
        riccati, state, control = equations(model, product)
        options = {"max_steps": max_steps, "throw": False}
        if differentiated:
            options["adjoint"] = diffrax.RecursiveCheckpointAdjoint(checkpoints=max_steps)
        if adaptive:
            options["stepsize_controller"] = diffrax.PIDController(rtol=setting, atol=setting)
        h = lambda sign: None if adaptive else sign * model.T / setting
        term, saved = diffrax.ODETerm(riccati), diffrax.SaveAt(dense=True)
        back = diffrax.diffeqsolve(
            term, solver, model.T, 0.0, h(-1), model.QT, saveat=saved, **options
        )
        term = diffrax.ODETerm(lambda t, x, _: state(t, x, back.evaluate(t)))
        saved = diffrax.SaveAt(ts=ts)
        forth = diffrax.diffeqsolve(
            term, solver, 0.0, model.T, h(1), model.x0, saveat=saved, **options
        )
        u = jax.vmap(lambda t, x: control(t, x, back.evaluate(t)))(jnp.asarray(ts), forth.ys)
        steps = jnp.maximum(back.stats["num_steps"], forth.stats["num_steps"])
        return forth.ys, u, steps, back.evaluate(0.0)

    return run
