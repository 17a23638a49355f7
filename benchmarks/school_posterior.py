"""W11: the boarding-school posterior, in smallest effective draws a second, on one core.

python benchmarks/school_posterior.py [PYTHON]

The peer is NumPyro's NUTS on diffrax, run by PYTHON if that has them and this one does not. Its
time includes warm-up and leaves out compiling. epiframe's is the whole call of `infer`.
"""

import json
import statistics
import subprocess
import sys
import time

ROUNDS = 5


def serve_numpyro():
    """Sample once for each line of input: the counts, and a seed."""
    import diffrax
    import jax
    import jax.numpy as jnp
    import numpyro
    import numpyro.distributions as dist
    from numpyro.infer.hmc import hmc
    from numpyro.infer.util import initialize_model

    numpyro.enable_x64()

    def slope(_, y, rates):
        infection = rates[0] * y[0] * y[1] / 763
        return jnp.stack([-infection, infection - rates[1] * y[1]])

    def model(in_bed):
        beta = numpyro.sample("beta", dist.TruncatedNormal(2, 1, low=0))
        gamma = numpyro.sample("gamma", dist.TruncatedNormal(0.4, 0.5, low=0))
        phi = numpyro.sample("phi", dist.Exponential(5))
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(slope),
            diffrax.Tsit5(),
            0,
            14,
            0.1,
            jnp.array([762.0, 1.0]),
            (beta, gamma),
            saveat=diffrax.SaveAt(ts=jnp.arange(1.0, 15)),
            stepsize_controller=diffrax.PIDController(rtol=1e-6, atol=1e-6),
            adjoint=diffrax.ForwardMode(),
            throw=False,
        )
        numpyro.sample("in_bed", dist.NegativeBinomial2(solution.ys[:, 1], 1 / phi), obs=in_bed)

    sample = None
    for line in sys.stdin:
        in_bed, seed = json.loads(line)
        if sample is None:
            start, potential, constrain, _ = initialize_model(
                jax.random.key(0),
                model,
                model_args=(jnp.array(in_bed),),
                init_strategy=numpyro.infer.init_to_median,
                forward_mode_differentiation=True,
            )
            begin, step = hmc(potential, algo="NUTS")

            @jax.jit  # as one program, so that nothing is compiled again
            def sample(key, start=start, constrain=constrain, begin=begin, step=step):
                options = {"dense_mass": True, "forward_mode_differentiation": True}
                state = begin(start.z, 500, rng_key=key, **options)
                _, draws = jax.lax.scan(lambda now, _: (step(now), now.z), state, length=4500)
                return jax.vmap(constrain)({name: z[500:] for name, z in draws.items()})

        began = time.perf_counter(), time.process_time()
        draws = jax.block_until_ready(sample(jax.random.key(seed)))
        seconds = [time.perf_counter() - began[0], time.process_time() - began[1]]
        print(
            json.dumps([seconds, [draws[x].tolist() for x in ("beta", "gamma", "phi")]]), flush=True
        )


def main(python=sys.executable):
    from timing import show, use_one_core

    use_one_core()
    import numpy as np
    from posteriors import IN_BED, school

    import epiframe as ef
    from epiframe.inference.sampling.convergence import diagnose

    def ours(seed):
        (arguments, options), began = school(), (time.perf_counter(), time.process_time())
        post = ef.infer(*arguments, seed=seed, **options)
        seconds = time.perf_counter() - began[0], time.process_time() - began[1]
        return *seconds, post.summary()["ess"].min(), *post.samples.mean()

    def theirs(seed):
        print(json.dumps([IN_BED, seed]), file=peer.stdin, flush=True)
        seconds, draws = json.loads(peer.stdout.readline())
        return *seconds, diagnose(np.transpose(draws)[None])[1].min(), *np.mean(draws, axis=1)

    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([python, __file__, "--serve"], **pipes) as peer:
        laps = [(ours(seed), theirs(seed)) for seed in range(ROUNDS + 1)][1:]
    rows = []
    for name, own in zip(("epiframe", "NumPyro"), zip(*laps, strict=True), strict=True):
        seconds, cpu, sizes, *means = np.transpose(own)
        rows.append(
            {
                "sampler": name,
                "draws a second": round(statistics.median(sizes / seconds)),
                "a CPU second": round(statistics.median(sizes / cpu)),
                **dict(zip(("beta", "gamma", "1/k"), np.mean(means, axis=1), strict=True)),
            }
        )
    show(f"W11: {rows[0]['draws a second'] / rows[1]['draws a second']:.1f} times the peer", rows)


if __name__ == "__main__":
    serve_numpyro() if sys.argv[1:] == ["--serve"] else main(*sys.argv[1:])
