"""The words that files use for months, date columns, totals and notes, folded to lower case."""

import re

from epiframe.readers.cells import Cell, fold

_MONTH_NAMES = (
    "january february march april may june july august september october november december",
    "januar februar marz april mai juni juli august september oktober november dezember",
    "janner feber mrz april mai juni juli august september oktober november dezember",
    "janvier fevrier mars avril mai juin juillet aout septembre octobre novembre decembre",
    "enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre",
    "gennaio febbraio marzo aprile maggio giugno luglio agosto settembre ottobre novembre dicembre",
    "janeiro fevereiro marco abril maio junho julho agosto setembro outubro novembro dezembro",
    "januari februari maart april mei juni juli augustus september oktober november december",
    "januari februari mrt april maj juni juli augusti september oktober november desember",
    "januar februar marts april maj juni juli august september oktober november december",
)


def _month_numbers() -> dict[str, int]:
    """Map every name, and every abbreviation that fits one month only, to its number."""
    fitting: dict[str, set[int]] = {}
    for language in _MONTH_NAMES:
        for number, name in enumerate(language.split(), start=1):
            for length in range(3, len(name) + 1):
                fitting.setdefault(name[:length], set()).add(number)
    return {name: min(numbers) for name, numbers in fitting.items() if len(numbers) == 1}


MONTHS = _month_numbers()

_WEEKDAYS = (
    " monday tuesday wednesday thursday friday saturday sunday montag dienstag mittwoch"
    " donnerstag freitag samstag sonntag lundi mardi mercredi jeudi vendredi samedi dimanche"
    " lunes martes miercoles jueves viernes sabado domingo lunedi martedi mercoledi giovedi"
    " venerdi sabato domenica maandag dinsdag woensdag donderdag vrijdag zaterdag zondag"
)
_HEADINGS = {
    "date": "date dates datum data fecha dato daterep meldedatum дата 日期 日付",
    "week": "week wk isoweek yearweek woche kw kalenderwoche meldewoche semaine semana settimana"
    " vecka uge uke viikko tydzien tyden неделя",
    "day": "day daymonth tag jour dia giorno dag",
    "month": "month monat mois mes mese maand",
    "quarter": "quarter qtr quartal trimestre kwartaal kvartal",
    "year": "year yr jahr meldejahr annee ano anno jaar",
}
_UNITS = {word: unit for unit, words in _HEADINGS.items() for word in words.split()}
_BREAKS = re.compile(r"[\W_]+|(?<=[a-z])(?=[A-Z])")
_QUALIFIERS = (
    "(?:iso|(?:current)?mmwr|cdc|epi(?:demiologic(?:al|a|o)?|demiologique)?|calendar"
    "|number|num|no|nr|of|report|reporting|(?<!day)of(?:the)?year)*"
)
_QUALIFIED_UNIT = re.compile(f"{_QUALIFIERS}({'|'.join(_UNITS)}){_QUALIFIERS}")
_TOTAL = re.compile(
    r"(grand |sub-?)?(totals?|totale|totaal|totalt|totaux|sum|summe|suma|somme|gesamt|insgesamt"
    r"|gesamtsumme|zusammen|итого|всего|合计|合計)\b"
)
_MARGIN = re.compile(r"all|all ages|alle|overall")
_NOTE = re.compile(r"[*©†]|#+ |[^:]{0,60}:( |$)")
_FILE_DETAIL = re.compile(
    r"(sources?|notes?|quelle|stand|fuente|fonte|bron|copyright|(rows|records)(?! with| missing)"
    r"|exported|generated|(last )?updated|downloaded|page|version|mean|average)\b"
)
_LETTERS = re.compile(r"[a-z]+")
# Words that hold a unit, as "epiweek" and "Meldewochen" do.
_WEEK_INSIDE = re.compile(r"week(?!day|end\b)|woche(?!ntag|nende)")
# Periods that are named after a week or a month, and are neither.
_OTHER_PERIOD = re.compile(
    r"\b(bi|tri|semi|half|two|four|[2-9]) ?(week|month)|fortnight|weeks? (since|of season)"
)
# Epidemiological weeks begin on Sunday in the Americas, and on Monday in much of the world.
_WEEK_SYSTEMS = {
    "iso": re.compile(r"\b(iso(\b|week|year|yw)|(kw|vecka|uge|uke|viikko)\b)|woche|settimana"),
    "mmwr": re.compile(r"mmwr|\bcdc"),
    "epi": re.compile(r"\bepi(?!sod)"),
}
_COUNTS = re.compile(
    r"((new|daily|weekly|total|confirmed|number|num|no|n|of|case) )*"
    r"(n|counts?|cases|deaths|freq|frequency|total|value|anzahl( ?fall)?|falle|casos|casi)"
)


def is_weekday(word: str) -> bool:
    """Tell whether a folded word is the name of a weekday, or the start of one."""
    return f" {word}" in _WEEKDAYS


def unit_named(heading: Cell) -> str | None:
    """Return the unit of time, or "date", for a heading that says just that."""
    match = _QUALIFIED_UNIT.fullmatch("".join(words_of(heading)))
    return _UNITS[match[1]] if match else None


def units_mentioned(heading: Cell) -> set[str]:
    """Return the units of time among the words of a heading. A biweek is just a "period"."""
    words = words_of(heading)
    if _OTHER_PERIOD.search(" ".join(words)):
        return {"period"}
    units = {_UNITS[word] for word in words if word in _UNITS}
    return units | {"week"} if _WEEK_INSIDE.search(_start(heading)) else units


def week_system(heading: Cell) -> str | None:
    """Return "iso" or "mmwr" for a heading that says which weeks, or "epi" if it could be both."""
    text = " ".join(words_of(heading))
    return next((system for system, says in _WEEK_SYSTEMS.items() if says.search(text)), None)


def names_counts(heading: Cell) -> bool:
    """Tell whether a heading says no more than "cases" or "count" does."""
    return _COUNTS.fullmatch(" ".join(words_of(heading))) is not None


def is_total(cell: Cell) -> bool:
    """Tell whether a cell labels a row or column of sums."""
    return _TOTAL.match(_start(cell)) is not None


def is_margin(cell: Cell) -> bool:
    """Tell whether a label of a matrix stands for all of its groups together."""
    return is_total(cell) or _MARGIN.fullmatch(_start(cell)) is not None


def is_note(cell: Cell) -> bool:
    """Tell whether a cell begins a remark about the table."""
    return _NOTE.match(_start(cell)) is not None or describes_file(cell)


def describes_file(cell: Cell) -> bool:
    """Tell whether a cell begins a detail of the export, such as its source or number of rows."""
    return _FILE_DETAIL.match(_start(cell)) is not None


def mentions_month(cell: Cell) -> bool:
    """Tell whether a month is among the last two words of a cell."""
    return any(word in MONTHS for word in _LETTERS.findall(fold(str(cell)[-30:]))[-2:])


def _start(cell: Cell) -> str:
    return fold(str(cell)[:100])


def words_of(heading: Cell) -> list[str]:
    """Split a heading into folded words, however it joins them."""
    return [fold(word) for word in _BREAKS.split(str(heading)[:100]) if word]
