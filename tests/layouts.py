"""One SIMULATED forest, which a seed writes down in one of many ways."""

import numpy as np
import pandas as pd

PLOTS = [(stand, plot) for stand in "AB" for plot in (1, 2, 3)]
EMPTY, SMALL_HA, LARGE_HA, BAF = ("B", 3), 0.02, 0.08, 2
LETTERS = list("bcdfgjkqvwxz")


def simulate(random):
    """A row for each stem. Diameters are whole even numbers, so that stems can share a class."""
    rows = []
    for stand, plot in (place for place in PLOTS if place != EMPTY):
        for tree in range(1, random.integers(8, 14)):
            dbh, is_dead = 2 * random.integers(6, 24), random.random() < 0.2
            for stem in range(1, random.choice([2, 3, 4], p=[0.65, 0.2, 0.15])):
                rows.append(
                    (stand, plot, tree, stem, dbh - 4 * (stem - 1) if dbh > 20 else dbh + 4 * (1 - stem), is_dead)
                )
    return pd.DataFrame(rows, columns=["stand", "plot", "tree", "stem", "dbh", "is_dead"])


def height_of(dbh):
    """These trees are a third taller than the fit expects."""
    return (2 * dbh**0.7).round(1)


class Writer:
    """Each step picks a way, and may give a column a header that means nothing in any language."""

    def __init__(self, seed, made_up=0.25):
        self.made_up = made_up
        self.random = np.random.default_rng(seed)
        self.rows, self.options = simulate(self.random), {}
        self.sizing = self.pick("area", "m2", "radius", "option", "nested", "nested option", "prism", "factor", "odd")
        self.stems = self.pick("rows", "untagged", "tally", *["columns"] * (self.sizing in ("area", "m2", "option")))
        self.per_ha = {"prism": BAF / (np.pi * (self.rows.dbh / 200) ** 2)}.get(self.sizing, 1 / LARGE_HA)
        if self.sizing in ("nested", "nested option", "factor", "odd"):
            self.per_ha = np.where(self.rows.dbh < 20, 1 / SMALL_HA, 1 / LARGE_HA)
        live = ~self.rows.is_dead
        self.has_heights = self.stems != "columns" and self.random.random() < 0.6
        height = height_of(self.rows.dbh) if self.has_heights else 1.5 * self.rows.dbh**0.7  # as the fit has it
        self.truth = (0.03 * self.rows.dbh**2 * height * self.per_ha)[live].sum() / 1000 / len(PLOTS)

    def pick(self, *ways):
        return ways[self.random.integers(len(ways))]

    def header(self, *usual):
        """A usual header, or with the chance `made_up` one that is in no word list."""
        return self.pick(*usual) if self.random.random() >= self.made_up else "".join(self.random.choice(LETTERS, 5))

    def write(self):
        steps = self.tally, self.sizes, self.empty_plot, self.visits, self.statuses, self.heights, self.diameters
        for step in (*steps, self.names):
            step()
        n = len(self.rows)
        remarks = self.random.choice(["", "dead top", "forked", "cut vine", "near a dead tree"], n)
        return self.rows.assign(Remarks=remarks, Crew=self.random.choice(["north", "south"], n))

    def tally(self):
        if self.stems == "untagged":
            self.rows = self.rows.drop(columns=["tree", "stem"])
        elif self.stems == "tally":
            name = self.pick("count", "ntrees", "Anzahl", "effectif", "N", "qty")
            self.rows = self.rows.groupby(["stand", "plot", "dbh", "is_dead"]).size().reset_index(name=name)
            self.count = self.rows[name]
        elif self.stems == "columns":
            wide = self.rows.pivot_table("dbh", ["stand", "plot", "tree", "is_dead"], "stem")
            self.rows = wide.set_axis(["dbh", "dbh2", "dbh3"], axis=1).reset_index()

    def sizes(self):
        area = np.where(self.rows.dbh < 20, SMALL_HA, LARGE_HA)
        if self.sizing.endswith("option"):
            self.options["plot_area"] = "20x40m" if self.sizing == "option" else "200m2,20cm:0.08ha"
        elif self.sizing == "odd":
            self.rows = self.rows.assign(plot_area_ha=LARGE_HA, **{self.header("EF", "Poids"): 1 / area})
        else:
            name, values = {
                "area": ("plot_area_ha", LARGE_HA),
                "m2": ("Área da parcela (m²)", 800),
                "radius": ("plot_radius_m", np.sqrt(800 / np.pi)),
                "nested": ("sampled_area_ha", area),
                "prism": ("baf_m2_ha", BAF),
                "factor": ("trees_per_ha", (self.count if self.stems == "tally" else 1) / area),
            }[self.sizing]
            self.rows[name] = values

    def empty_plot(self):
        kept = [name for name in self.rows if any(word in name for word in ("plot_", "parcela", "baf"))]
        marker = self.rows[kept][:1].assign(stand=EMPTY[0], plot=EMPTY[1])
        self.rows = pd.concat([self.rows, marker], ignore_index=True)

    def visits(self):
        way = self.pick("one", "weeks", "year", "date", "decimal", "census", "unclear")
        n = len(self.rows)
        now = pd.Timestamp("2019-12-20") + pd.to_timedelta(self.random.integers(8, 45, n), "D")
        if way == "weeks":
            self.rows["Fecha"] = now.strftime("%Y-%m-%d")
        elif way != "one":
            name, before, after = {
                "year": (self.header("year", "INVYR", "Año"), 2015, 2020),
                "date": (self.header("date"), "2015-06-01", now.strftime("%Y-%m-%d")),
                "decimal": ("date", 2015.4, 2020.45),
                "census": (self.pick("census", "Aufnahme"), 1, 2),
                "unclear": (self.header("round"), "first", "second"),
            }[way]
            earlier = self.rows.assign(dbh=self.rows.dbh - 1, **{name: before})
            self.rows = pd.concat([earlier, self.rows.assign(**{name: after})], ignore_index=True)
            if way != "unclear" and self.random.random() < 0.7:
                self.options |= self.pick({"visit": 2} if way == "census" else {"year": 2020}, {"visit": "latest"})

    def statuses(self):
        ways = [
            ("status", "live", "dead"),
            ("plantStatus", "Live, physically damaged", "Standing dead"),
            ("dead", "N", "Y"),
            ("alive", "TRUE", "FALSE"),
            (self.header("Estado"), "vivo", "muerto"),
            ("STATUSCD", "1", "2"),
            (self.header("anything"), "Alive", "Dead"),
            ("status", "7", "9"),
            ("Vitality", "1", "5"),
        ]
        name, live, dead = self.pick(*ways)
        self.rows[name] = self.rows.pop("is_dead").map({False: live, True: dead})
        if live == "7":
            self.options["status"] = {live: "live", dead: "dead"}

    def heights(self):
        if self.has_heights:
            self.rows[self.header("height_m", "Altura (m)", "tree_height_top", "HtTot")] = height_of(self.rows.dbh)

    def diameters(self):
        ways = [("dbh{}_cm", 1), ("DBH{} (mm)", 10), ("DAP{} (cm)", 1), ("cap{}_cm", np.pi), ("dbh{}_in", 1 / 2.54)]
        pattern, factor = self.pick(*ways, ("DBH{}", 1))
        for number in (number for number in ("", "2", "3") if f"dbh{number}" in self.rows):
            self.rows[pattern.format(number)] = self.rows.pop(f"dbh{number}") * factor

    def names(self):
        stand = self.rows.pop("stand")
        if self.random.random() < 0.5:
            self.rows["plot"] = stand + self.rows["plot"].astype(str)
        else:
            self.rows[self.header("stand_id", "site", "Talhão", "Block", "Ort")] = stand
        self.rows = self.rows.rename(columns={"plot": self.header("plot", "Plot ID", "Parcela", "Placette")})
