"""The benchmark's models in NumPyro: NUTS with a dense mass matrix, on standardised designs.

Run as ``numpyro_models.py MODEL DATA.csv DRAWS OUTPUT.npz``. It shares no code with ivsmooth.
"""

import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy.special import log_ndtr
from jax.scipy.stats import norm
from numpyro.infer import MCMC, NUTS, init_to_median

numpyro.enable_x64()


def linear(name: str, data: np.ndarray, columns: list[str], mean: Any, sd: Any, unit: float = 1.0) -> Any:
    """Sample coefficients on standardised columns, under a prior on the original ones; return the index."""
    x = np.column_stack([data[column] for column in columns] or [np.empty((len(data), 0))])
    centre, spread = x.mean(axis=0), x.std(axis=0)
    free = dist.Normal(0, 1).expand([len(columns) + 1]).mask(False)
    working = unit * numpyro.sample(f"_{name}", free)
    slopes = working[1:] / spread
    coefs = jnp.concatenate([working[:1] - slopes @ centre, slopes])
    numpyro.factor(f"_{name} prior", norm.logpdf(coefs, mean, sd).sum())
    for column, value in zip(["Intercept", *columns], coefs, strict=True):
        numpyro.deterministic(name + column, value)
    return working[0] + (x - centre) / spread @ working[1:]


def card(data: np.ndarray) -> None:
    """Model wages with a binary treatment."""
    controls = ["exper", "expersq", "black", "smsa", "south"]
    wage = linear("", data, ["college", *controls], np.array([5.0] + [0] * 6), np.array([100.0] + [10] * 6))
    choice = linear("college~", data, ["nearc4", *controls], 0, 10)
    variance = numpyro.sample("_variance", dist.InverseGamma(2, 0.2))
    slope = numpyro.sample("_slope", dist.Normal(0, 3 * jnp.sqrt(variance)))
    total, error = variance + slope**2, data["lwage"] - wage
    index = (choice + slope / total * error) / jnp.sqrt(variance / total)
    fit = norm.logpdf(error, 0, jnp.sqrt(total)) + log_ndtr((2 * data["college"] - 1) * index)
    numpyro.factor("_fit", fit.sum())


def markov(name: str, x: np.ndarray) -> Any:
    """Sample a second-order Markov smooth in its non-centred form, and return it on the rows."""
    points, level = np.unique(x, return_inverse=True)
    gaps = np.diff(points)
    ramps = np.maximum(points[:, None] - points[:-1], 0) * np.sqrt(np.append(100, gaps[1:])) / gaps
    tau2 = numpyro.sample(f"tau2({name})", dist.InverseGamma(3, 0.02))
    return (ramps @ (jnp.sqrt(tau2) * numpyro.sample(f"_{name}", dist.Normal().expand([len(gaps)]))))[level]


def mroz(data: np.ndarray) -> None:
    """Model wages with Tobit selection, endogenous schooling and six smooths."""
    z = ["kidslt6", "kidsge6", "nwinc", "motheduc", "fatheduc", "huseduc"]
    works, sd = data["root_hours"] > 0, np.sqrt(5)
    errors = []
    for name, unit in (("root_hours", 10.0), ("educ", 1.0)):
        smooths = sum(markov(f"{name}~s({x})", data[x]) for x in ("age", "exper"))
        errors.append(data[name] - linear(f"{name}~", data, z, 0, sd, unit) - smooths)
    smooths = sum(markov(f"s({x})", data[x][works]) for x in ("educ", "exper"))
    wage = data["lwage"][works] - linear("", data[works], [], 0, sd) - smooths
    # InverseWishart(7, 1.2), as each error's regression on those before it.
    hours, educ = errors
    v = numpyro.sample("_v", dist.InverseGamma(jnp.array([2.5, 3.0, 3.5]), 0.6))
    b = numpyro.sample("_b", dist.Normal(0, jnp.sqrt(v[np.array([1, 2, 2])] / 1.2)))
    seen = norm.logpdf(hours[works], 0, jnp.sqrt(v[0])) + norm.logpdf(
        educ[works], b[0] * hours[works], jnp.sqrt(v[1])
    )
    seen += norm.logpdf(wage, b[1] * hours[works] + b[2] * educ[works], jnp.sqrt(v[2]))
    total = v[1] + b[0] ** 2 * v[0]
    bound = (hours[~works] - b[0] * v[0] / total * educ[~works]) / jnp.sqrt(v[0] * v[1] / total)
    numpyro.factor(
        "_fit", seen.sum() + (norm.logpdf(educ[~works], 0, jnp.sqrt(total)) + log_ndtr(bound)).sum()
    )
    numpyro.deterministic("sigma(root_hours)", jnp.sqrt(v[0]))
    numpyro.deterministic("sigma(educ)", jnp.sqrt(total))


def run(
    model: Callable[[np.ndarray], None], data: np.ndarray, draws: int
) -> tuple[float, dict[str, np.ndarray]]:
    """Return the seconds that sampling took, without compilation or warm-up, and the draws."""
    kernel = NUTS(lambda: model(data), dense_mass=True, init_strategy=init_to_median)
    mcmc = MCMC(kernel, num_warmup=1500, num_samples=1, progress_bar=False)
    mcmc.warmup(jax.random.PRNGKey(1))
    report = kernel.postprocess_fn((), {})

    def step(state: Any, _: None) -> tuple[Any, Any]:
        state = kernel.sample(state, (), {})
        return state, state.z

    chain = (
        jax.jit(lambda state: jax.lax.scan(step, state, length=draws)[1])
        .lower(mcmc.post_warmup_state)
        .compile()
    )
    began = time.perf_counter()
    points = jax.block_until_ready(chain(mcmc.post_warmup_state))
    seconds = time.perf_counter() - began
    return seconds, {name: np.asarray(x) for name, x in jax.vmap(report)(points).items() if name[0] != "_"}


if __name__ == "__main__":
    which, source, count, target = sys.argv[1:]
    taken, found = run(
        {"card": card, "mroz": mroz}[which], np.genfromtxt(source, delimiter=",", names=True), int(count)
    )
    np.savez(target, seconds=taken, **found)
