"""Whether a text is a Latin name, by its form and by the genera that are common in inventories."""

import re
from collections.abc import Collection

from .growth_forms import form_named

# Enough to know a column of names with no fit at hand. A fit adds the genera of its own data.
_COMMON_GENERA = frozenset(
    """Abies Acacia Acer Adansonia Aesculus Afzelia Agathis Aglaia Albizia Alchornea Allocasuarina Alnus Alstonia
    Anacardium Anadenanthera Annona Anogeissus Araucaria Arbutus Artocarpus Aspidosperma Astronium Avicennia Azadirachta
    Balanites Banksia Bauhinia Betula Bombax Boswellia Brachystegia Brosimum Bruguiera Bursera Byrsonima Caesalpinia
    Callitris Calophyllum Canarium Carapa Carpinus Carya Casearia Cassia Castanea Castanopsis Casuarina Cecropia Cedrela
    Cedrus Ceiba Celtis Ceriops Chamaecyparis Cinnamomum Citrus Coffea Cola Combretum Commiphora Copaifera Cordia Cornus
    Corylus Corymbia Crataegus Croton Cryptomeria Cunninghamia Cupressus Dacrydium Dalbergia Dillenia Diospyros
    Dipterocarpus Dipteryx Drypetes Elaeocarpus Entandrophragma Erythrina Eschweilera Eucalyptus Eugenia Fagus Ficus
    Fraxinus Garcinia Gliricidia Gmelina Grevillea Grewia Guarea Guazuma Handroanthus Heritiera Hevea Hopea Hymenaea
    Ilex Inga Jacaranda Juglans Julbernardia Juniperus Khaya Lagerstroemia Laguncularia Lannea Larix Lecythis Leucaena
    Licania Liquidambar Liriodendron Lithocarpus Litsea Luehea Macaranga Machaerium Madhuca Magnolia Mallotus Malus
    Mangifera Manilkara Melaleuca Melia Metrosideros Miconia Mimosa Morus Myrcia Myrsine Nectandra Nothofagus Nyssa
    Ochroma Ocotea Olea Ostrya Palaquium Parkia Persea Picea Pinus Piptadenia Pistacia Platanus Podocarpus Populus
    Pouteria Prosopis Protium Prunus Pseudotsuga Psidium Pterocarpus Pyrus Qualea Quercus Rhizophora Rhododendron
    Robinia Salix Schima Schinus Schizolobium Senegalia Senna Sequoia Shorea Sloanea Sonneratia Sorbus Spondias
    Sterculia Strychnos Swartzia Swietenia Symplocos Syzygium Tabebuia Tamarindus Tapirira Taxodium Taxus Tectona
    Terminalia Theobroma Thuja Tilia Toona Trema Trichilia Tsuga Ulmus Vachellia Virola Vitellaria Vitex Vochysia
    Weinmannia Xylocarpus Xylopia Zanthoxylum Ziziphus""".split()  # noqa: SIM905
)
_BINOMIAL = re.compile(r"[A-Z][a-z]{2,}[ _.]+[a-z]{2,}|[A-Z]{3,}[ _.]+[A-Z]{2,}|[a-z]{3,}[ _.]+[a-z]{2,}")
_ABBREVIATED = re.compile(r"[A-Z](\. ?| )[a-z]{4,}")
# Endings of epithets that Spanish and Portuguese words seldom have.
_ENDING = re.compile(r"(us|um|is|ii|ae|ens|ans|ex|oides|folia|flora|phylla|carpa|ata|ifera|iana|ica)$")


def _words(text: str) -> list[str]:
    return re.split(r"[ _.]+", text)


def is_of_known_genus(text: str, genera: Collection[str] = ()) -> bool:
    """Say whether a name begins with a common genus, or with one of these. Only Latin ones are cut to an initial."""
    if _ABBREVIATED.match(text):
        return True
    genus = _words(text)[0].capitalize()
    return genus in _COMMON_GENERA or genus in genera or (" " in text and form_named(genus) is not None)


def is_binomial(text: str) -> bool:
    """Say whether a text begins with two words as a species' name does. A person's name has two capitals."""
    return bool(_BINOMIAL.match(text) or _ABBREVIATED.match(text))


def latin_part(text: str) -> str:
    """Find the Latin name in a text such as 'Bakau (Rhizophora mucronata)'. Any other text stays whole."""
    text = re.sub(r"(?i)^[a-z]+aceae\W+(?=[a-z]{3,} [a-z]{2,})", "", text)  # a family, before its species
    first, *others = (part.strip() for part in re.split(r"[()/,;:]| - ", text))
    if not others or (is_binomial(first) and (is_of_known_genus(first) or sounds_latin(first))):
        return text
    binomials = (part for part in others if re.match(r"[A-Z][a-z]+ [a-z]{4,}", part))
    return next((part for part in binomials if is_of_known_genus(part) or sounds_latin(part)), text)


def is_epithet(text: str) -> bool:
    """Say whether a text is one word in lower case, with an ending that Latin may have."""
    return re.fullmatch(r"[a-z-]{2,}([aei]|[uie]s|um|[eou]r|[ae]ns|[aei]x|on)|spp?\.? ?\d*", text) is not None


def sounds_latin(text: str) -> bool:
    """Say whether the epithet of a name has an ending that only Latin has."""
    return _ENDING.search(_words(text)[:2][-1].lower()) is not None
