"""Lists of codes, common names and synonyms, as people and checklists write them."""

import zipfile

import pandas as pd
import pytest
from expect import codes, finding, refused

from bayes_allometry.findings import Findings
from bayes_allometry.fitting.synonyms import accepted_names
from bayes_allometry.taxonomy.names import Speller, parse_name

# (id, rank, status, name, accepted id). The homonyms are made up.
CHECKLIST = [
    (1, "Species", "Accepted", "Betula pendula", 1),
    (2, "Species", "Accepted", "Betula pubescens", 2),
    (3, "Subspecies", "Accepted", "Betula pendula subsp. mandshurica", 3),
    (4, "Species", "Synonym", "Betula verrucosa", 1),
    (5, "Species", "Synonym", "Betula platyphylla", 3),
    (6, "Species", "Synonym", "Betula alba", 2),
    (7, "Variety", "Synonym", "Betula alba var. pendula", 1),
    (8, "Species", "Illegitimate", "Betula pendula", 2),
    (9, "Species", "Synonym", "Betula major", 1),
    (10, "Species", "Synonym", "Betula major", 2),
    (11, "Species", "Misapplied", "Betula verrucosa", 2),
    (12, "Species", "Unplaced", "Betula dubia", ""),
    (13, "Species", "Synonym", "Betula \N{MULTIPLICATION SIGN} lobulata", 4),
    (14, "", "Synonym", "Betula alba nana", 1),
]
EXPECTED = {
    "Betula verrucosa Ehrh.": "Betula pendula",
    "Betula verrucosa typica": "Betula pendula",
    "Betula platyphylla": "Betula pendula",
    "betula_alba": "Betula pubescens",
    "Betula alba L. var. pendula Aiton": "Betula pendula",
    "Betula alba var. other": "Betula pubescens",
    "Betula pendula": "Betula pendula",
    "Betula major": "Betula major",
    "Betula dubia": "Betula dubia",
    "Betula x lobulata": "Betula pendula",
}


def wcvp():
    header = "plant_name_id|taxon_rank|taxon_status|taxon_name|accepted_plant_name_id|geographic_area"
    return "\n".join([header, *("|".join(map(str, row)) + '|"Europe' for row in CHECKLIST)]).encode()


def world_flora():
    lines = ["taxonID\tscientificName\ttaxonRank\ttaxonomicStatus\tacceptedNameUsageID\ttaxonRemarks"]
    for key, rank, status, name, accepted in CHECKLIST:
        pointer = f"wfo-{accepted}" if accepted not in (key, "") else ""
        lines.append(f'wfo-{key}\t"{name}"\t{rank.lower()}\t{status}\t{pointer}\t"a\tb\nM?ll."')
    return "\r\n".join(lines).encode().replace(b"?", b"\xfc")


@pytest.mark.parametrize(("member", "content"), [("wcvp_names.csv", wcvp()), ("classification.csv", world_flora())])
def test_a_checklist_leads_each_name_to_its_accepted_species(tmp_path, member, content):
    with zipfile.ZipFile(tmp_path / "all.zip", "w") as archive:
        archive.writestr("distribution.csv", "plant_name_id|area\n1|Norway\n")
        archive.writestr(member, content)
    (tmp_path / member).write_bytes(content)
    for file in ("all.zip", member):
        notes = Findings()
        assert accepted_names(EXPECTED, tmp_path / file, notes) == list(EXPECTED.values())
        assert codes(notes, "warning") == ["name-with-several-taxa"]
        finding(notes, "name-with-several-taxa", names={"Betula major": ["Betula pendula", "Betula pubescens"]})


@pytest.mark.parametrize(
    "text",
    [
        "code,latin\n316,Acer rubrum\nPIST,Pinus strobus L.",
        "Our trees\n\nNome científico;Código\nAcer rubrum;0316\nPinus strobus;pist",
        "a,b\n316.0,Acer rubrum\nPIST,Pinus strobus",
        "316,Acer rubrum\nPIST,Pinus strobus",
        "sp,Genus,Species,Family\n316,Acer,rubrum,Sapindaceae\nPIST,Pinus,strobus,Pinaceae",
        "SPCD,COMMON_NAME,GENUS,SPECIES,SPECIES_SYMBOL\n316,red maple,Acer,rubrum,ACRU\n129,pine,Pinus,strobus,PIST",
    ],
)
def test_a_list_is_read_under_any_sensible_headers(tmp_path, text):
    (tmp_path / "list.csv").write_text(text, encoding="utf-8")
    found = accepted_names(["316", "0316", "316.0", "Pist", "3160"], tmp_path / "list.csv")
    assert found == ["Acer rubrum"] * 3 + ["Pinus strobus", "3160"]


def pairs(**targets):
    return pd.DataFrame({"name": list(targets), "accepted_name": list(targets.values())})


def test_columns_that_cannot_be_told_apart_are_an_error():
    with refused("name-list-columns-unclear", columns=["x", "y"]):
        accepted_names(["Betula alba"], pd.DataFrame({"x": ["Betula alba"], "y": ["Betula pubescens"]}))


def test_lists_follow_one_another_in_any_order_and_the_first_settles_a_dispute():
    codes, synonyms = pairs(BEVE="Betula verrucosa"), pairs(Betula_verrucosa="Betula pendula")
    assert accepted_names(["BEVE"], [codes, synonyms]) == accepted_names(["BEVE"], [synonyms, codes])
    notes = Findings()
    assert accepted_names(["BEVE"], [codes, pairs(BEVE="Betula nana"), synonyms], notes) == ["Betula pendula"]
    finding(
        notes, "name-lists-disagree", names=[{"written": "BEVE", "used": "Betula pendula", "overruled": "Betula nana"}]
    )


def test_a_name_is_not_taken_for_one_that_only_resembles_it():
    names = pairs(pau_brasil="Paubrasilia echinata", ALBA="Albizia adianthifolia", ACRU="Acer rubrum")
    rows = pd.DataFrame({"species": ["pau brasil falso", "alba", "acru"], "genus": [None, "Quercus", "Acer"]})
    assert accepted_names(rows, names) == ["Pau brasil", "Quercus alba", "Acer rubrum"]


@pytest.mark.parametrize(
    ("name", "family", "meant"),
    [
        ("Quercus rubar", "", "Quercus rubra"),
        ("Quercus macrocarpus", "", "Quercus macrocarpa"),
        ("Qercus rubra", "", "Quercus rubra"),
        ("Quercuss robur", "", "Quercus robur"),
        ("Quercus microcarpa", "", None),
        ("Quercus alta", "", None),
        ("Pilea rhombea", "", None),
        ("Pices omorika", "Pinaceae", "Picea omorika"),
        ("Quercuss robur", "Pinaceae", None),
    ],
)
def test_slips_are_told_from_other_names(name, family, meant):
    families = {"Quercus": "Fagaceae", "Picea": "Pinaceae"}
    speller = Speller(["Quercus rubra", "Quercus macrocarpa", "Quercus alba"], set(families), families)
    assert speller.suggestion(*name.split(), family) == meant


@pytest.mark.parametrize(
    ("name", "genus", "expected"),
    [
        *[(n, None, ("Acer", "Acer rubrum")) for n in ("Acer rubrum", " ACER  RUBRUM", "acer_rubrum", "Acer.rubrum")],
        *[
            (n, None, ("Picea", "Picea abies"))
            for n in ("Picea abies (L.) H.Karst.", "Picea cf. abies", "Picea abies var. x")
        ],
        *[(n, None, ("Acer", None)) for n in ("Acer sp.", "Acer spp", "Acer sp.2", "Acer indet", "Acer L.")],
        *[(n, None, (None, None)) for n in ("indet", "indet indet", "Unknown", None)],
        ("rubrum", "acer", ("Acer", "Acer rubrum")),
        ("Acer", "Acer", ("Acer", None)),
        ("Populus x canadensis", None, ("Populus", "Populus canadensis")),
        ("acru", None, ("ACRU", "ACRU")),
        ("Eastern White Pine", None, ("Eastern white pine", "Eastern white pine")),
        ("red maple", "Acer", ("Acer", "Red maple")),
    ],
)
def test_names(name, genus, expected):
    assert parse_name(name, genus) == expected
