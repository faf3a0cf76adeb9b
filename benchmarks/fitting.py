"""Fitting against Bambi with its defaults: the worst bulk ESS per second of the whole process, with warm caches."""

import subprocess
import sys
import tempfile
from pathlib import Path

from timing import DATA, best_of, machine

CHAVE = DATA / "harvest/chave2014.csv"
MODEL = 'outputs = ["agb"]\n[agb]\nmean = "a * (wood_density * dbh**2 * height)**b"\n'
MODEL += 'varies.a = ["site", "species"]\ngenus = false'
OURS = """
import bayes_allometry as ba
ba.fit(r"{model}", r"{chave}", quiet=True, output=r"{model}.nc")
fit = ba.load_fit(r"{model}.nc")
print(fit._core.equations["agb"].convergence.ess)
"""
BAMBI = """
import arviz, bambi, numpy as np, pandas as pd
trees = pd.read_csv(r"{chave}").fillna({{"species": "unnamed"}})
trees["y"], trees["x"] = np.log(trees.agb_kg), np.log(trees.wood_density_g_cm3 * trees.dbh_cm**2 * trees.height_m)
found = bambi.Model("y ~ x + (1|site) + (1|species)", trees).fit(random_seed=0, progressbar=False)
print(min(float(ess.min()) for ess in arviz.ess(found).data_vars.values()))
"""


def main():
    print(machine())
    with tempfile.TemporaryDirectory() as folder:
        (model := Path(folder) / "model.toml").write_text(MODEL)
        rates = {}
        for name, script in {"ours": OURS, "Bambi": BAMBI}.items():
            command = [sys.executable, "-c", script.format(model=model, chave=CHAVE)]
            seconds, done = best_of(2, lambda c=command: subprocess.run(c, check=True, capture_output=True, text=True))
            rates[name] = (ess := float(done.stdout.split()[-1])) / seconds
            print(f"{name}: ESS {ess:.0f} in {seconds:.1f} s", flush=True)
    print(f"{rates['ours'] / rates['Bambi']:.1f} times Bambi's ESS a second")


if __name__ == "__main__":
    main()
