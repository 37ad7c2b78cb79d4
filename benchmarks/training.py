"""The knee as a layer, beside Moreau, and following a knee as its data drifts."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from first_models import forecasts, in_percent, knee_layer, long_only, training_step
from measure import agree, alone, duration, in_turns, once, row, table, timed, versus
from scipy import sparse

import snee_jax as snee

SCALE = np.array([40.0, 1.0])  # about the ranges of risk and return
CAP, COST = 0.3, 0.1  # on each of five sectors, and of trading


def _sectors(n):
    return 1.0 * (np.arange(n) % 5 == np.arange(5)[:, None])


def _ours(kind, cov):
    if kind == "normalised":
        return knee_layer(cov)
    n = len(cov)

    def layer(forecast):
        def gain(w):
            return forecast @ w - (COST * abs(w - 1 / n).sum() if kind == "turnover" else 0)

        problem = snee.Problem(
            [lambda w: w @ cov @ w, gain],
            jnp.full(n, 1 / n),
            inequalities=(lambda w: _sectors(n) @ w - CAP) if kind == "sectors" else None,
            equalities=lambda w: w.sum() - 1,
            bounds=(0, None),
            maximize=1,
            scale=SCALE,
        )
        return snee.find_knee(problem).x

    return layer


def _moreau(kind, cov):
    """The same knee, derived by hand. Under `normalize` the least risk is solved once for the whole
    batch, and the best return needs no solve."""
    import moreau.jax

    n = len(cov)
    identity = np.eye(n)
    rows, room = np.vstack([np.ones(n), -identity]), np.eye(n + 1)[0]
    if kind == "sectors":
        rows, room = np.vstack([rows, _sectors(n)]), np.r_[room, np.full(5, CAP)]
    if kind == "turnover":  # with a variable for each trade
        rows = np.block([[rows, 0 * rows], [identity, -identity], [-identity, -identity]])
        room = np.r_[room, np.full(n, 1 / n), np.full(n, -1 / n)]
    trades = rows.shape[1] - n
    pattern, rows = sparse.csr_array(np.pad(np.ones((n, n)), (0, trades))), sparse.csr_array(rows)
    cones = moreau.Cones(num_zero_cones=1, num_nonneg_cones=len(room) - 1)
    places = (pattern.indptr, pattern.indices, rows.indptr, rows.indices)
    solver, cov = moreau.jax.Solver(n + trades, len(room), *places, cones), jnp.asarray(cov)

    def least(risk_price, gains):
        entries = (2 * risk_price * cov).ravel()
        slope = jnp.append(-gains, jnp.full(trades, COST / SCALE[1]))
        return solver.solve(entries, jnp.asarray(rows.data), slope, jnp.asarray(room)).x[:n]

    def layer(forecast):
        if kind != "normalised":
            return least(1 / SCALE[0], forecast / SCALE[1])
        safe, best = least(1, jnp.zeros(n)), jnp.argmax(forecast)
        risk_range = cov[best, best] - safe @ cov @ safe
        return least(1 / risk_range, forecast / (forecast[best] - forecast @ safe))

    return layer


def _step(build, kind, mean, cov, size):
    step, batch = jax.jit(training_step(build(kind, cov), mean, cov)), forecasts(mean, size)
    return lambda: np.asarray(step(batch)[1])


def _first_step(*arguments):
    return once(_step(*arguments)).first


def layers(options):
    if options.scenarios is None or options.portfolio is None:
        print("\nWithout --scenarios and --portfolio, there is no comparison with Moreau.")
        return
    small, (mean, cov) = in_percent(options.scenarios), in_percent(options.portfolio)
    cases = {
        "Normalised": ("normalised", *small, 256),
        "The same for 2,560 forecasts": ("normalised", *small, 2_560),
        "The same for 100 assets": ("normalised", mean[:100], cov[:100, :100], 256),
        "With a known `scale`": ("scaled", *small, 256),
        "That, with a cap on each of five sectors": ("sectors", *small, 256),
        "That, with an ℓ1 cost of trading": ("turnover", *small, 256),
    }
    table("Training step", "Compile", "Ours", "Moreau")
    for label, case in cases.items():
        ours, peer = in_turns(_step(_ours, *case), _step(_moreau, *case))
        agree(ours.result, peer.result, 1e-2, "The gradient")
        row(label, duration(ours.first - ours.median), ours, versus(peer, ours))

    (mean, cov), batch = small, forecasts(small[0], 256)
    step = jax.jit(training_step(knee_layer(cov), mean, cov))
    with_ties = [batch.at[::spacing, :2].set(batch.max()) for spacing in (256, 32)]
    plain, *tied = in_turns(*(functools.partial(step, each) for each in (batch, *with_ties)))
    table("Training step", "No tie", "One forecast has two best assets", "Eight have")
    row("Normalised", plain, *(versus(each, plain) for each in tied))

    table("Peak memory of a process", "Ours", "Moreau")
    for label, case in list(cases.items())[:2]:
        row(label, *(alone(_first_step, build, *case)[1] for build in (_ours, _moreau)))

    problem = long_only(mean, cov)
    mapped = [jax.jit(jax.vmap(build("normalised", cov))) for build in (_ours, _moreau)]
    ours, *others = in_turns(
        lambda: snee.find_knee_batch(problem, (batch,), normalize=True, progress=False).x,
        *(functools.partial(each, batch) for each in mapped),
    )
    for other in others:
        agree(ours.result, np.asarray(other.result), 1e-3, "The batch")
    table("Without a gradient", "`find_knee_batch`", "Our `jit(vmap)`", "Moreau")
    row("Normalised", ours, *(versus(other, ours) for other in others))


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
