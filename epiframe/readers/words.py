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
_QUALIFIERS = frozenset({"iso", "calendar", "number", "no", "nr", "of", "report", "reporting"})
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
_SUNDAY_WEEKS = re.compile(r"mmwr|cdc|epi(?!sod)")


def is_weekday(word: str) -> bool:
    """Tell whether a folded word is the name of a weekday, or the start of one."""
    return f" {word}" in _WEEKDAYS


def unit_named(heading: Cell) -> str | None:
    """Return the unit of time, or "date", for a heading that says just that."""
    words = [word for word in _words(heading) if word not in _QUALIFIERS]
    return _UNITS.get("".join(words))


def units_mentioned(heading: Cell) -> set[str]:
    """Return the units of time among the words of a heading."""
    units = {_UNITS[word] for word in _words(heading) if word in _UNITS}
    return units | {"week"} if _WEEK_INSIDE.search(_start(heading)) else units


def names_sunday_weeks(heading: Cell) -> bool:
    """Tell whether a heading speaks of epidemiological weeks, which may begin on Sunday."""
    return "week" in units_mentioned(heading) and any(map(_SUNDAY_WEEKS.match, _words(heading)))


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


def _words(heading: Cell) -> list[str]:
    return [fold(word) for word in _BREAKS.split(str(heading)[:100]) if word]
