"""Write one small saved fit of each model, with the answers that it gave.

Every later release must open these files and give the same answers. So once a release is out, its files stay
as they are, and a new format gets a folder of its own. Run from the repository's root:

    python -m tests.results.saved.write
"""

import json
import warnings
from pathlib import Path

import ivsmooth as ivs
from ivsmooth.results.storage.archive import VERSION
from tests.results.support import NEIGHBORS, simulate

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


def answers(res):
    """Return what a saved fit must give again, as lists of numbers by name."""
    predicted = res.get_prediction(NEW_ROWS)
    numbers = {name: [res.params[name], res.bse[name]] for name in res.params.index}
    numbers |= {"predictions": [*predicted.predicted_mean, *predicted.se_mean]}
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
        res.save(folder / f"{name}.ivs")
        (folder / f"{name}.json").write_text(json.dumps(answers(res), indent=1) + "\n")
