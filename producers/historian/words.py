"""The words that head columns, and the spellings of engineering units."""

import re
import unicodedata

DASHES = dict.fromkeys(map(ord, "\u2010\u2011\u2012\u2013\u2014\u2212"), "-")
QUOTES = {0x2018: "'", 0x2019: "'", 0x201C: '"', 0x201D: '"'}


def ranked(words: str) -> tuple[str, ...]:
    return tuple(words.split())


# Where several columns fit one role, the earlier word wins.
TIME_WORDS = ranked(
    "time ts timestamp datetime tstamp sourcetimestamp timestring date epoch unix unixtime utc stamp t dt "
    "zeit zeitstempel zeitpunkt datum uhrzeit fecha hora heure horodatage temps tijd tid czas время дата "
    "时间 日期 日時 時刻 時間"
)
TAG_WORDS = ranked(
    "tagname tag tagpath varname field pointname point pipoint variable variablename signal signalname "
    "sensor sensorname channel metric parameter attribute itemname item itemid nodeid displayname name path "
    "series valuename measurename datasource messstelle messpunkt tagid sensorid pointid valueid measurement"
)
VALUE_WORDS = ranked(
    "value varvalue realvalue floatvalue valuey iptrendvalue tagvalue val wert messwert valeur valor valore "
    "waarde значение 值 数值 値 reading average avg mean intvalue vvalue"
)
QUALITY_WORDS = ranked(
    "opcquality statuscode validity quality qualitycode dataquality dataintegrity isgood good isvalid valid "
    "status qstatus iptrendqstatus qualitystatus qualität qualitaet qualité calidad qualityflag statusflag "
    "isbad bad invalid qualitydetail"
)
MEASURE_WORDS = ranked("units uom engunits engunit engineeringunits unitsabbreviation unitofmeasure einheit")

DESCRIPTION_WORDS = ranked(
    "description descriptor tagdescription desc descr longname beschreibung bezeichnung descripción"
)
NUMBERING = r"(id|ident|name|no|nr|num|number|nummer|code|serial)"
PLANT_UNIT = re.compile(
    r"(wind|gas|steam)?(unit|machine|asset|equipment|equip|device|turbine|turb|wtg|wt|engine|generator|inverter"
    r"|boiler|pump|compressor|chiller|motor|furnace|kiln|reactor|well|meter|line|train|plant|site|station"
    r"|facility|building|maschine|anlage|aggregat|gerät|geraet|équipement|equipement|máquina|maquina"
    rf"|equipo|macchina|设备|机组){NUMBERING}?"
)

PREFIXED_MEASURES = r"g m l s w wh va var varh v a j pa bar hz n nm mol cal btu ohm ω t lbs? scf"
OTHER_MEASURES = (
    r"[ns]m [°o]\s?[cfkr] ° deg(?:rees?)?[\s._]?[cfkr]? celsius fahrenheit kelvin [cfkh] %(?:\s?\w{1,3})? "
    r"(?:vol|wt|mol)[\s.-]?% percent pct pp[mbt][vwd]{0,2} psi[agd]? m?bar\s?\(?[agü]\)? [km]pa[ag] atm torr "
    r"(?:mm|in)(?:hg|h2o|wc|ws) rpm u 1 hrs? hour min sec d day tph tonnes? tons? [gl]p[mh] k?pph "
    r"m{0,2}scf[mhd] cfm mph kph knots? bbl bpd gal ft in ph ntu cp cst db hp"
)
ONE_MEASURE = (
    rf"(?:(?:[kmμgnhcd]|mm|mega|kilo)?(?:{'|'.join(PREFIXED_MEASURES.split())})"
    rf"|{'|'.join(OTHER_MEASURES.split())})\^?-?[123]?"
)
# 1, U and d are units only in a ratio, such as 1/min; and "gt1" is a gas turbine.
MEASURE = re.compile(rf"(?![1ud]$|1-?\d$|[a-ln-z]+-?\d$){ONE_MEASURE}(?: ?[/*·] ?{ONE_MEASURE})*|ft[23]")
BRACKETED_END = re.compile(r"(.*\S)\s*[\[(]([^\[\]()]*)[\])]")


def folded(text: str) -> str:
    """Text with the differences removed that nobody means: case, spacing, and look-alike characters."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).translate(DASHES | QUOTES)
    return " ".join(text.casefold().split())


def words_of(text: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", folded(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text)))


def role_word(name: str) -> str:
    """A header's letters alone, less a unit in brackets or the ".1" that pandas adds to a repeat."""
    bare = re.sub(r"\.\d+$|\s*[\[(].*[\])]$", "", folded(name))
    return re.sub(r"[\W_]+", "", bare)


def names_time(name: str) -> bool:
    return role_word(name) in TIME_WORDS or any(w in TIME_WORDS and len(w) > 1 for w in words_of(name))


def names_units(name: str) -> bool:
    """Whether the heading is one such as "Machine" or "Turbine ID"; "Pump 2" is a tag."""
    return PLANT_UNIT.fullmatch(role_word(name)) is not None


def is_numbering(name: str) -> bool:
    return re.search(NUMBERING + "$", role_word(name)) is not None


def is_measure(text: str) -> bool:
    """Whether the text is an engineering unit, such as t/h or degC."""
    return len(text) < 24 and MEASURE.fullmatch(folded(text).strip("[]()")) is not None


def is_surely_measure(text: str) -> bool:
    """Plants call their units A, C, GT or M2 too."""
    if re.fullmatch(r"[A-Z]{1,2}-?\d?|[a-z]\d?", text) and text not in ("MW", "KW", "m3"):
        return False
    return is_measure(text)


def split_measure(name: str) -> tuple[str, str]:
    """ "Flow [t/h]" as ("Flow", "t/h")."""
    found = BRACKETED_END.fullmatch(name)
    return (found[1], found[2]) if found and is_measure(found[2]) else (name, "")


def split_ending(name: str, endings: tuple[str, ...]) -> tuple[str, str] | None:
    """ "FI-101 Quality" as ("FI-101", "quality"), if that is one of the endings."""
    for ending in sorted(endings, key=len, reverse=True):
        if found := re.fullmatch(rf"(.*?\S)[\s._:/(\[-]+{ending}[)\]]?", name, re.IGNORECASE):
            return found[1], ending
    return None
