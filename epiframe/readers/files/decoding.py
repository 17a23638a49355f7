"""Turns a file's bytes into text."""

import codecs
import re

from epiframe.errors import DataError
from epiframe.readers.cells import show

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_SAMPLE_BYTES = 4096
_MOST_WORDS = 2000
_CONTROLS = re.compile(rb"[\x01-\x08\x0e-\x19]")
_WORD = re.compile(rb"[A-Za-z\x80-\xff]{1,100}")
_UTF8_PAIR = re.compile(rb"[\xc2\xc3][\x80-\xbf]|\xe2\x80[\x80-\xbf]")
# A DOS or Mac letter, which Windows would show as a quotation mark inside a word.
_DOS_LETTER = re.compile(rb"[A-Za-z][\x82\x84\x93\x94][a-z]")
_PUNCTUATION = re.compile("[\u00a0\u00ad–—‘’‚“”„«»…•·´]")
_SIGNS = "€£¥§©®°±²³¹µ¼½¾×÷†‡‰™ºª¿¡"

_WESTERN = ("äöüß", "àâçéèêëîïôùûüœ", "áéíñóúü", "àèéìòù", "áàâãçéêíóôõú", "åäöé", "æøåé")
# What Central European, Turkish and Japanese words turn into when they are read as Western ones.
_NOT_WESTERN = re.compile(r"è[aeiouyí]|[ìù][a-z]|õ(?!e)|[ýþðƒˆ]|[a-z]º[a-z]")
_ALPHABETS = (
    ("cp1250", "áčďéěíňóřšťúůýž"),
    ("cp1250", "áäčďéíĺľňóôŕšťúýž"),
    ("cp1250", "ąćęłńóśźż"),
    ("cp1250", "áéíóöőúüű"),
    ("cp1250", "ăâîşţ"),
    ("cp1250", "čćđšž"),
    ("cp1252", "áæðéíóöúýþ"),
    ("cp1254", "âçğıîöşü\u0307"),
    ("cp1257", "äõöüšž"),
    ("cp1257", "ąčęėįšųūž"),
    ("cp1257", "āčēģīķļņšūž"),
)
_CYRILLIC = re.compile("[а-яёіїєґў]+")
_CYRILLIC_VOWELS = "аеиоуыэюяёіїє"
_CYRILLIC_COMMON = "оеаиінтсрвлкмдпя"


def decode(data: bytes, encoding: str | None) -> str:
    """Decode a file as its byte-order mark, the user or its own bytes say, in that order."""
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    chosen = marked or encoding or _unmarked_utf16(data[:_SAMPLE_BYTES])
    if chosen is not None:
        return _decode_as(data, chosen)
    if len(_CONTROLS.findall(data[:_SAMPLE_BYTES])) > 8:
        raise DataError("this is not a text file or an xlsx workbook. Save it as CSV or xlsx.")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError as error:
        page = _code_page(data)
        if page is None:
            raise _undecodable(data, error.start, "UTF-8") from None
    return _decode_as(data, page)


def _decode_as(data: bytes, encoding: str) -> str:
    try:
        text = data.decode(encoding)
        text.encode()  # a few codecs let through lone surrogates, which pandas cannot hold
    except UnicodeDecodeError as error:
        raise _undecodable(data, error.start, encoding) from None
    except (LookupError, TypeError, ValueError):
        raise DataError(f"encoding={encoding!r} cannot read it. Try one like 'cp1252'.") from None
    return text


def _undecodable(data: bytes, offset: int, encoding: str) -> DataError:
    line = len((data[:offset] + b".").splitlines())
    nearby = data[max(offset - 10, 0) : offset + 10].decode("ascii", "replace")
    return DataError(
        f"line {line} is not {encoding} text near {show(nearby)}, and its code page is not clear. "
        "Name it, as encoding='cp1250' or encoding='gbk', or save the file as UTF-8."
    )


def _unmarked_utf16(sample: bytes) -> str | None:
    """Recognise UTF-16 by the zero that is half of each digit and delimiter."""
    even, odd = sample[::2].count(0), sample[1::2].count(0)
    if max(even, odd) <= len(sample) / 4 or min(even, odd) > len(sample) / 20:
        return None
    return "utf-16-le" if odd > even else "utf-16-be"


def _code_page(data: bytes) -> str | None:
    """Find the code page in which the words are spelt as some language spells them."""
    lines = (line for line in data.splitlines() if not line.isascii())
    found: dict[bytes, None] = {}
    for line in lines:
        found.update(dict.fromkeys(word for word in _WORD.findall(line) if not word.isascii()))
        if len(found) > _MOST_WORDS:
            break
    sample = b" ".join(found)
    western = _words(sample, "cp1252")
    may_be_western = _is_latin(western) and not _NOT_WESTERN.search(" ".join(western).lower())
    if _DOS_LETTER.search(sample):
        return None
    if _UTF8_PAIR.search(sample) and not _is_cyrillic(_words(sample, "cp1251")):
        return None  # UTF-8 with a stray byte in it
    if may_be_western and any(_is_spelt_with(western, letters) for letters in _WESTERN):
        return "cp1252"
    readings = _other_readings(sample)
    if len(readings) == 1:
        return readings[0]
    # A list of places mixes several Western alphabets.
    return "cp1252" if may_be_western and not readings else None


def _other_readings(sample: bytes) -> list[str]:
    """List a code page for each different text that the words could be."""
    pages = {}
    for page, letters in _ALPHABETS:
        words = _words(sample, page)
        if _is_latin(words) and _is_spelt_with(words, letters):
            pages[tuple(words)] = page
    return [*pages.values(), *(["cp1251"] if _is_cyrillic(_words(sample, "cp1251")) else [])]


def _words(sample: bytes, page: str) -> list[str]:
    parts = _PUNCTUATION.sub(" ", sample.decode(page, "replace")).split()
    # These signs stand at the end of a word in any language; elsewhere they betray a wrong page.
    words = (part.rstrip(_SIGNS).lstrip("€§©°±µ¿¡№") for part in parts)
    return [word for word in words if not word.isascii()]


def _is_word(word: str) -> bool:
    # Only accented capitals are out of place inside a word: headings are often in camel case.
    odd_capital = any(c.isupper() and not c.isascii() for c in word[1:])
    return word.isalpha() and (not odd_capital or word.replace("ß", "").isupper())


def _is_latin(words: list[str]) -> bool:
    """Tell accented words from another script, which would have no plain letters in them."""
    bare = [word for word in words if not any(map(str.isascii, word))]
    crowded = any(re.search(r"[^\x00-\x7f]{5}", word) for word in words)
    return all(map(_is_word, words)) and not crowded and all(len(word) == 1 for word in bare)


def _is_spelt_with(words: list[str], letters: str) -> bool:
    return all(c.isascii() or c in letters for c in "".join(words).lower())


def _is_cyrillic(words: list[str]) -> bool:
    """Tell Cyrillic from Greek, Hebrew or Chinese bytes by how often its letters occur."""
    text = "".join(words).lower()
    return (
        len(text) >= 4
        and _CYRILLIC.fullmatch(text) is not None
        and all(map(_is_word, words))
        and not all(map(str.isupper, words))
        and 0.3 <= sum(c in _CYRILLIC_VOWELS for c in text) / len(text) <= 0.6
        and sum(c in _CYRILLIC_COMMON for c in text) / len(text) >= 0.7
    )
