"""Six forms for Eurasia's limes: their table, their figure, and a held-out stand's total beside a bootstrap's."""

import pandas as pd
from timing import DATA

import bayes_allometry as ba

limes = pd.read_csv(DATA / "harvest/eurasia.csv").query("genus == 'Tilia' and agb_kg > 0 and dbh_cm > 0")
is_stand = limes["site"] == limes["site"].mode()[0]
fit = ba.fit("candidates", limes[~is_stand])
print(fit.candidates.round(3).to_string(), f"\nThe stand weighed {limes[is_stand].agb_kg.sum() / 1000:.2f} Mg.")
fit.plot(kind="general").savefig("limes.png", dpi=200)
for each in fit, ba.fit("biomass", limes[~is_stand], method="bootstrap"):
    print(ba.estimate(each, trees=limes[is_stand][["species", "dbh_cm", "height_m"]]))
