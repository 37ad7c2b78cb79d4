"""The knee as a layer, beside Moreau, and following a knee as its data drifts."""

import jax
import jax.numpy as jnp
import numpy as np
from first_models import forecasts, in_percent, knee_layer, long_only, training_step
from measure import agree, alone, duration, row, table, timed, versus
from scipy import sparse

import snee_jax as snee


def _by_moreau(cov):
    """The same knee, derived by hand. The least risk is solved once for the whole batch, and the
    best return needs no solve."""
    import moreau.jax

    n = len(cov)
    pattern, rows = sparse.csr_array(np.ones((n, n))), sparse.vstack([np.ones(n), -sparse.eye(n)])
    rows, cones = sparse.csr_array(rows), moreau.Cones(num_zero_cones=1, num_nonneg_cones=n)
    places = (pattern.indptr, pattern.indices, rows.indptr, rows.indices)
    solver, cov = moreau.jax.Solver(n, n + 1, *places, cones), jnp.asarray(cov)

    def least(risk_price, gains):
        entries = (2 * risk_price * cov).ravel()
        return solver.solve(entries, jnp.asarray(rows.data), -gains, jnp.eye(n + 1)[0]).x

    def layer(forecast):
        safe, best = least(1, jnp.zeros(n)), jnp.argmax(forecast)
        risk_range = cov[best, best] - safe @ cov @ safe
        return least(1 / risk_range, forecast / (forecast[best] - forecast @ safe))

    return layer


def _step(mean, cov, size, is_ours):
    layer = knee_layer(cov) if is_ours else _by_moreau(cov)
    step, batch = jax.jit(training_step(layer, mean, cov)), forecasts(mean, size)
    timing = timed(lambda: step(batch))
    return timing._replace(result=np.asarray(timing.result[1]))


def layers(options):
    if options.scenarios is None or options.portfolio is None:
        print("\nWithout --scenarios and --portfolio, there is no comparison with Moreau.")
        return
    small, (mean, cov) = in_percent(options.scenarios), in_percent(options.portfolio)
    table("Training step", "Compile", "Ours", "Peak memory", "Moreau", "Peak memory")
    for data, size in ((small, 256), (small, 2_560), ((mean[:100], cov[:100, :100]), 256)):
        (ours, peak), (peer, peers_peak) = (alone(_step, *data, size, flag) for flag in (1, 0))
        agree(ours.result, peer.result, 1e-3, "The gradient")
        label, compiling = f"{size:,} forecasts of {len(data[0])} assets", ours.first - ours.median
        row(label, duration(compiling), ours, peak, versus(peer, ours), peers_peak)

    (mean, cov), batch = small, forecasts(small[0], 256)
    problem = long_only(mean, cov)
    ours = timed(lambda: snee.find_knee_batch(problem, (batch,), normalize=True, progress=False).x)
    others = [jax.jit(jax.vmap(layer)) for layer in (knee_layer(cov), _by_moreau(cov))]
    others = [timed(lambda f=f: f(batch)) for f in others]
    for other in others:
        agree(ours.result, np.asarray(other.result), 1e-3, "The batch")
    table("Without a gradient", "`find_knee_batch`", "Our `jit(vmap)`", "Moreau")
    row("256 forecasts of 31 assets", ours, *(versus(other, ours) for other in others))


def following(options):
    if options.scenarios is None:
        print("\nNo --scenarios file, so no knee to follow.")
        return
    mean, cov = in_percent(options.scenarios)
    first = snee.find_knee(snee.normalize(long_only(mean, cov, 3)))
    noise = 3e-3 * np.random.default_rng(0).standard_normal((10, mean.size))
    problems = [snee.normalize(long_only(mean * (1 + row), cov, 3)) for row in noise]
    timings = [
        timed(lambda starts=starts: [snee.find_knee(p, starts=starts) for p in problems])
        for starts in (first, None)
    ]
    table("Ten searches, with 0.3% of noise", "Time", "Largest move, as a share of a range")
    for label, timing in zip(("`starts=knee`", "Global"), timings, strict=True):
        moves = np.abs([(knee.f - first.f) / first.scale for knee in timing.result])
        row(label, versus(timing, timings[0]), f"{moves.max():.1%}")
