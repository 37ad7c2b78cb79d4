"""A portfolio whose knee is a layer. As a script, it runs batches that could deadlock LAPACK."""

import jax
import jax.numpy as jnp
import numpy as np

import snee_jax as snee

_rng = np.random.default_rng(3)
_exposures = _rng.normal(1, 0.4, (31, 1)) * 3 + _rng.normal(size=(31, 4))
COV = _exposures @ _exposures.T / 4 + np.diag(_rng.uniform(4, 25, 31))
MEAN = _rng.uniform(0.05, 1, 31)


def forecasts(count, noise=0.3):
    return MEAN + noise * np.random.default_rng(0).normal(size=(count, 31))


def portfolio(forecast=MEAN, q=2):
    objectives = [lambda w, m: w @ COV @ w, lambda w, m: m @ w, lambda w, m: w @ w]
    return snee.Problem(
        objectives[:q],
        np.full(31, 1 / 31),
        args=(forecast,),
        equalities=lambda w, m: w.sum() - 1,
        bounds=(0, None),
        maximize=1,
    )


def losses(forecasts):
    w = jax.vmap(lambda forecast: snee.find_knee(snee.normalize(portfolio(forecast))).x)(forecasts)
    return 0.01 * ((w @ COV) * w).sum(1) - w @ MEAN


def ridge(features):
    """Large enough for its matrices to go to LAPACK."""
    objectives = [lambda b: ((features @ b - 1) ** 2).sum(), lambda b: b @ b]
    return snee.find_knee(snee.Problem(objectives, np.zeros(50))).x


if __name__ == "__main__":
    # Three layers that do not depend on each other, each with its gradient.
    step = jax.jit(jax.grad(lambda batches: sum(jax.vmap(ridge)(b).sum() for b in batches)))
    data = list(jnp.asarray(np.random.default_rng(0).normal(size=(3, 512, 60, 50))))
    print(sum(bool(jnp.isfinite(step(data)[0]).all()) for _ in range(5)))
