"""Write one small saved fit of each model, with the answers that it gave.

Every later release must open these files and give the same answers. So once a release is out, its files stay
as they are, and a new format gets a folder of its own. Run from the repository's root:

    python -m tests.api.saved.write
"""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import ivsmooth as ivs
from ivsmooth.api.storage.archive import VERSION
from tests.support import NEIGHBORS, simulate

RUN = {"draws": 15, "warmup": 100, "chains": 2, "seed": 1, "n_jobs": 1}
NEW_ROWS = {
    "x": [-0.5, 0.8],
    "w": [0.2, -0.4],
    "z": [0.3, -0.1],
    "dose": [0.0, 1.0],
    "d": [0, 1],
    "kind": ["b", "c"],
    "group": [2, 99],
    "region": [0, 6],
}


def fits():
    data = simulate(120, seed=2)
    data.iloc[3, 0] = float("nan")
    priors = ivs.Priors(coef={"*": ivs.Normal(0, 10)}, tau2=ivs.InverseGamma(3, 0.02), first_step=100)
    smooths = "y ~ s(dose, k=6) + s(x, bs='rw2') + (1|group) | dose ~ z + x"
    terms = "y ~ kind + te(w, z, k=4) + s(x, by=kind, k=5) + s(region, bs='mrf', neighbors=nb)"
    yield "iv", ivs.iv(smooths, data, priors=priors).fit(**RUN)
    yield "iv-mixture", ivs.iv("y ~ dose + x | dose ~ z + x", data, errors=ivs.DirichletProcess()).fit(**RUN)
    yield "sur", ivs.sur(terms, data, context={"nb": NEIGHBORS}).fit(**RUN)
    yield (
        "selection",
        ivs.selection("ordered(grade) ~ center(x) | censored(hours, lower=0) ~ x + z", data).fit("ml"),
    )
    yield "switching", ivs.switching("wage ~ x | d ~ x + z", data, errors=ivs.StudentT(15)).fit(**RUN)
    yield "binary", ivs.binary("works ~ x + np.exp(z)", data, link=ivs.links.Gosset(3)).fit("ml")

    linear = ivs.iv("y ~ dose + dose:x + x + kind | dose ~ z + z:x + w + x + kind", data)
    yield "iv-2sls", linear.fit("2sls", cov_type="cluster", groups="group")
    yield "iv-liml", linear.fit("liml", cov_type="robust")
    normal = ivs.iv("y ~ dose + x | dose ~ z + x", data).errors
    yield (
        "iv-ml",
        ivs.iv("y ~ d + x | d ~ z + x", data, errors=normal).fit("ml", cov_type="cluster", groups="group"),
    )
    conditional = ivs.Priors(cov=ivs.ConditionalCov(ivs.InverseGamma(2, 0.2), 3))
    yield "iv-conditional", ivs.iv("y ~ d + x | d ~ z + x", data, priors=conditional).fit(**RUN)
    conley = {
        "errors": ivs.DirichletProcess(concentration=ivs.ConleyPrior(), precision=0.036),
        "priors": ivs.Priors(cov=ivs.InverseWishart(4, [[0.3, 0.1], [0.1, 0.3]])),
    }
    yield "iv-conley", ivs.iv("y ~ dose + x | dose ~ z + x", data, **conley).fit(**RUN)
    yield "binary-pregibon", ivs.binary("d ~ x + z", data, link=ivs.links.Pregibon(-0.3, 0.1)).fit("ml")
    yield "binary-profile", ivs.binary("works ~ x + z", data, link="gosset").fit("ml")
    for name, link, prior in (
        ("lognormal", "gosset", ivs.links.LogNormal(3, 1)),
        ("inverse-uniform", "gosset", ivs.links.InverseUniform(2)),
        ("uniform", "pregibon", ivs.links.Uniform(-1, 1)),
    ):
        yield f"binary-{name}", ivs.binary("d ~ x + z", data, link, priors=ivs.Priors(link=prior)).fit(**RUN)

    days = pd.date_range("2020-01-01", periods=len(data), tz="Europe/Paris")
    labels = [days, pd.period_range("2020-01", periods=len(data), freq="M"), pd.interval_range(0, len(data))]
    dated = data.set_axis(pd.MultiIndex.from_arrays([*labels, pd.array(range(len(data)), "Int64")]))
    yield "sur-labels", ivs.sur("y ~ x + kind | d ~ z", dated, uncorrelated={("y", "d")}).fit("ml")

    data = data.assign(period=range(len(data)), count=[1, 2, 3] * 40, weight=1 + data["w"] ** 2)
    design = ivs.iv("y ~ x + fe(kind, by=w) + [dose ~ z]", data, weights="weight", freq_weights="count")
    yield "iv-design", design.fit(**RUN, cov_type="cluster", groups=["group", "region"])
    yield "iv-design-ml", design.fit("ml", cov_type="cluster", groups="group")
    yield "iv-reduced", design.fit("2sls").reduced_form()
    for method in ("ols", "fuller", "gmm", "jive"):
        yield f"iv-{method}", linear.fit(method, cov_type="hac", time=data["period"], lags=2, small=True)
    yield "selection-twostep", ivs.selection("wage ~ x + fe(kind) | d ~ z + .", data).fit("twostep")
    for method in ("control", "moments"):
        yield (
            f"iv-{method}",
            ivs.iv("y ~ s(dose, k=6) + x | dose ~ z + x", data).fit(method, draws=100, seed=1),
        )

    data = data.assign(
        visits=(data["wage"].abs() * 2).round(), lo=data["wage"] // 1, hi=data["wage"] // 1 + 1
    )
    yield "iv-laplace", ivs.iv("wage ~ s(x, k=6) + [d ~ z]", data).fit("laplace", draws=100, seed=1)
    yield "iv-count", ivs.iv("count(visits) ~ x + offset(w / 10) + [d ~ z]", data).fit("ml")
    yield "iv-interval", ivs.iv("interval(lo, hi) ~ x + [dose ~ z]", data).fit(**RUN)
    spread = "wage ~ x + [d ~ z] | sigma(wage) ~ s(x, k=5) | rho(wage, d) ~ w"
    yield "iv-spread", ivs.iv(spread, data).fit(**RUN)
    yield "iv-shrink", ivs.iv("y ~ x + [dose ~ shrink(z + w + kind)]", data).fit(**RUN)
    yield "switching-arms", ivs.switching("wage[0] ~ x | wage[1] ~ x + w | d ~ x + w + z", data).fit("ml")
    yield "selection-mixture", ivs.selection("wage ~ x | d ~ z + x", data, errors="dpm").fit(**RUN)
    yield "iv-maxima", ivs.iv("y ~ [d ~ w]", data).fit("ml")

    two_way = {"cov_type": "cluster", "groups": ["group", "kind"]}
    yield "iv-two-way", ivs.iv("y ~ x + kind + [dose ~ z]", data).fit("2sls", **two_way)
    opened = data.assign(hi=data["hi"].where(data["hi"] < 3))
    yield "iv-open-reduced", ivs.iv("interval(lo, hi) ~ x + [dose ~ z]", opened).fit("ml").reduced_form()

    drawn = {"draws": 100, "seed": 1}
    data = data.assign(time=np.exp(data["wage"]), died=data["w"] < 1, entry=data["x"].clip(0, 0.02))
    yield "auto-late", ivs.iv("wage ~ x + [d ~ z]", data.assign(z=(data["z"] > 0) * 1)).fit("auto", **drawn)
    yield "auto-count", ivs.iv("count(visits) ~ x + fe(kind) + [dose ~ z]", data).fit("auto", **drawn)
    yield "iv-dml", ivs.iv("y ~ s(x, k=6) + [dose ~ z]", data).fit("dml", **drawn)
    yield "selection-control", ivs.selection("wage ~ x | d ~ z + x", data).fit("control", **drawn)
    yield "switching-control", ivs.switching("wage ~ x | d ~ z + x", data).fit("control", **drawn)
    yield "iv-survival", ivs.iv("survival(time, died, entry=entry) ~ x + [dose ~ z]", data).fit("ml")
    yield "iv-cox", ivs.iv("survival(time, died) ~ x + fe(kind) + [dose ~ z]", data).fit("control", **drawn)
    yield "iv-judges", ivs.iv("y ~ x + [dose ~ fe(group)]", data).fit("jive")
    shares = np.random.default_rng(0).dirichlet(np.ones(20), len(data))
    plain = ivs.iv("y ~ x + [dose ~ z]", data.assign(stratum=data["group"] % 3, z=shares @ np.arange(20)))
    for kind, keywords in {
        "jackknife": {"groups": "group"},
        "survey": {"strata": "stratum", "groups": "group"},
        "conley": {"coords": ["x", "w"], "cutoff": 30},
        "driscoll_kraay": {"time": "group", "lags": 1},
        "shift_share": {"shares": shares},
    }.items():
        yield f"iv-{kind}", plain.fit("2sls", cov_type=kind, **keywords)
    yield (
        "pooled",
        ivs.pool(
            [ivs.iv("y ~ x + [dose ~ z]", data.assign(x=data["x"].round(k))).fit("2sls") for k in (0, 1)]
        ),
    )


def answers(res):
    """Return what a saved fit must give again, as lists of numbers by name."""
    numbers = {name: [res.params[name], res.bse[name]] for name in res.params.index}
    res = res.fits[-1] if hasattr(res, "fits") else res
    is_survival = "survival(" in res.model.formula
    predicted = res.get_prediction(NEW_ROWS, **({"time": 1} if is_survival else {}))
    numbers |= {"predictions": [*predicted.predicted_mean, *predicted.se_mean]}
    if not is_survival:
        numbers |= {"residuals": [res.resid.count(), len(res.resid), res.resid.abs().sum()]}
    for equation in res.model.equations:
        for name in (equation.prefix + smooth.name for smooth in equation.smooths):
            numbers[name] = res.smooth(name).to_frame()[["mean", "band_upper"]].iloc[-1]
    return {name: [float(value) for value in values] for name, values in numbers.items()}


if __name__ == "__main__":
    warnings.simplefilter("ignore", ivs.ConvergenceWarning)
    folder = Path(__file__).with_name(f"format{VERSION}")
    folder.mkdir(exist_ok=True)
    for name, res in fits():
        if (folder / f"{name}.ivs").exists():
            continue
        res.save(folder / f"{name}.ivs")
        (folder / f"{name}.json").write_text(json.dumps(answers(res), indent=1) + "\n")
