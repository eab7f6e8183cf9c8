"""From the bytes of a text file to rows of cells."""

import codecs
import csv
import io
import re
from collections import Counter
from itertools import islice

from .cells import bare, clean, is_clock, is_date, is_limit, is_value
from .messages import option, quoted
from .row_names import short_header
from .table import Row

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}
_COMMENT = re.compile(r"\s*(#(?!N/A|NV|[A-Z/0]+[!?])|```)")  # but not #N/A or #DIV/0!
_STRAY_BYTES = re.compile("[\udc80-\udcff]+")
_WORD = re.compile(
    r'"[^"]*"|-?\d+ days?,? [+-]?\d+:[\d:.]+|[^ \t]+(?: [(\[][^)\]]*[)\]](?![^ \t]))?'
)
_PHRASE = re.compile(r"[^ \t]+(?: [^ \t]+)*")

_Token = tuple[int, int, str]  # start, end, text


def text_rows(
    content: bytes, encoding: str | None, delimiter: str | None, notes: list[str]
) -> list[Row]:
    text = _decode(content, encoding, notes).lstrip("\ufeff").rstrip("\x1a")
    if re.search("[\x01-\x08]", text):
        raise ValueError("this is neither a text table nor a workbook. Save it as CSV.")
    lines = io.StringIO(text, newline=None).readlines()
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0])):
        delimiter, lines[0] = delimiter or declared[1], "\n"
    delimiter = _DELIMITER_NAMES.get(delimiter or "", delimiter) or _guess_delimiter(lines)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise ValueError(f"delimiter must be one character, 'tab' or 'space', not {delimiter!r}.")
    lines = _with_corner(lines, delimiter, notes)
    return _aligned_rows(lines) if delimiter == " " else _delimited_rows(lines, delimiter)


def _decode(content: bytes, encoding: str | None, notes: list[str]) -> str:
    encoding = encoding or _marked_encoding(content)
    if encoding is None:
        return _decode_unmarked(content, notes)
    try:
        return content.decode(encoding)
    except LookupError:
        raise ValueError(f"unknown encoding {encoding!r}. Try 'utf-8' or 'cp1252'.") from None
    except UnicodeDecodeError as error:
        line = content[: error.start].count(b"\n") + 1
        raise ValueError(
            f"line {line} is not valid {encoding}: it has {content[error.start : error.end]!r}. "
            f"Set the right one, such as {option('encoding', 'cp1252')}."
        ) from None


def _marked_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero half of each digit.
    even, odd = content[0::2].count(0), content[1::2].count(0)
    if abs(even - odd) > len(content) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _decode_unmarked(content: bytes, notes: list[str]) -> str:
    """UTF-8, with any other bytes as Western European letters."""
    text = content.decode("utf-8", "surrogateescape")
    strays = list(_STRAY_BYTES.finditer(text))
    if not strays or re.search("[\x01-\x08]", text):
        return text
    western = lambda match: match[0].encode("utf-8", "surrogateescape").decode("cp1252", "replace")
    text = _STRAY_BYTES.sub(western, text)
    # Western words have an accent here and there; whole words of them are another script.
    longest = max(strays, key=lambda match: len(match[0]))
    line = text.count("\n", 0, longest.start())
    where = f"line {line + 1} ({quoted(text.splitlines()[line])})"
    if len(longest[0]) > 3:
        raise ValueError(
            f"{where} is neither UTF-8 nor Western European text. Name the code page, such as "
            f"{option('encoding', 'cp1251')}, 'shift_jis' or 'gbk'."
        )
    notes.append(
        f"the file is not UTF-8, so {where} is read as cp1252. If its letters are wrong, set "
        f"another code page, such as {option('encoding', 'cp1250')}."
    )
    return text


def _guess_delimiter(lines: list[str]) -> str:
    """The delimiter that gives rows with two or more values."""
    content = (line for line in lines if line.strip() and not _COMMENT.match(line))
    sample = [line[:10_000] for line in islice(content, 500)]
    # Under a header such as t,x the spaces lie inside the cells, whatever those look like.
    headed = bool(sample) and re.fullmatch(r"[^\s\d;|][^\s;|]*,[^\s;|]+\s*", sample[0])
    if headed and len({line.count(",") for line in sample}) == 1:
        return ","
    good, junk = {}, {}
    for delimiter in "\t;|, ":
        rows = [_cells(line, delimiter) for line in sample]
        counts = [_count_values(row) for row in rows]
        good[delimiter] = sum(count >= 2 for count in counts)
        junk[delimiter] = sum(len(row) - count for row, count in zip(rows, counts) if count)
    if not any(good.values()):
        return next((mark for mark in "\t;|," if any(mark in line for line in sample)), " ")
    fitting = [mark for mark in good if 2 * good[mark] > max(good.values())]
    if fitting[0] == "\t" and _is_padded_with_tabs(sample):
        return " "
    # Commas and spaces also occur inside numbers, so they come last and must compete.
    return fitting[0] if fitting[0] != "," else min(fitting, key=lambda mark: junk[mark])


def _count_values(cells: list[str]) -> int:
    """Limits count beside a time. By themselves they may be headings."""
    count = sum(map(is_value, cells))
    return count and count + sum(map(is_limit, cells))


def _is_padded_with_tabs(lines: list[str]) -> bool:
    """Whether tabs only line the cells up: all rows fit the header if, and only if, runs merge."""
    counts = lambda delimiter: {len(_cells(line, delimiter)) for line in lines}
    has_header = not any(map(is_value, _cells(lines[0], " ")))
    return has_header and len(counts("\t")) > 1 and len(counts(" ")) == 1


def _with_corner(lines: list[str], delimiter: str, notes: list[str]) -> list[str]:
    """Give an empty heading to a first column of row names that has none."""
    content = (i for i, line in enumerate(lines) if line.strip() and not _COMMENT.match(line))
    indices = list(islice(content, 500))
    sample = [lines[index][:100_000] for index in indices]
    found = short_header(sample, [_cells(line, delimiter) for line in sample], delimiter)
    if found is None:
        return lines
    index = indices[found]
    header = lines[index]
    if not header.lstrip().startswith('"'):
        notes.append(
            f"line {index + 1} ({quoted(clean(header))}) is one cell short, so the first column "
            "is read as row names. If it is not, name every column."
        )
    corner = '""' + (delimiter if delimiter != " " else "  ")
    return [*lines[:index], corner + header, *lines[index + 1 :]]


def _cells(line: str, delimiter: str) -> list:
    if delimiter == " ":
        return [text for _, _, text in _tokens(line, _WORD)]
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    return [clean(cell) for cell in cells]


def _uncommented(line: str) -> str:
    return line.lstrip().lstrip("#`")


def _delimited_rows(lines: list[str], delimiter: str) -> list[Row]:
    rows = []
    index = 0
    while index < len(lines):
        place, line = f"line {index + 1}", lines[index]
        if _COMMENT.match(line):
            rows.append(Row(place, _cells(_uncommented(line), delimiter), comment=True))
            index += 1
            continue
        # A quoted cell may go on over several lines.
        rest = (lines[later] for later in range(index, len(lines)))
        reader = csv.reader(rest, delimiter=delimiter, skipinitialspace=True)
        try:
            cells = next(reader)
        except csv.Error as error:
            raise ValueError(f"{place} ({quoted(line.strip())}) is not CSV: {error}.") from None
        spanned = lines[index : index + reader.line_num]
        if len(spanned) > 1 and _swallows_rows(spanned, delimiter):
            raise ValueError(f"{place} ({quoted(line.strip())}) opens a quote and leaves it open.")
        rows.append(Row(place, [clean(cell) for cell in cells]))
        index += reader.line_num
    return rows


def _swallows_rows(lines: list[str], delimiter: str) -> bool:
    """Whether a cell of several lines is in truth an unclosed quote and the rows below it."""
    inside = (line.partition('"')[0] for line in lines[1:])
    unclosed = "".join(lines).count('"') % 2 == 1
    return unclosed or any(sum(map(is_value, _cells(line, delimiter))) > 1 for line in inside)


def _tokens(line: str, pattern: re.Pattern) -> list[_Token]:
    # Web pages pad with no-break spaces. Only beside plain ones can they group thousands.
    padding = r"(?<!\d)\xa0|\xa0(?!\d{3})" if " " in line or "\t" in line else "\xa0"
    line = re.sub(padding, " ", line) if "\xa0" in line else line
    tokens: list[_Token] = []
    for match in pattern.finditer(line.rstrip("\n").expandtabs()):
        start, text = match.start(), clean(match[0].strip('"'))
        if text == "#" and tokens and is_value(tokens[0][2]):
            break
        if tokens and start == tokens[-1][1] + 1 and _continues(tokens[-1][2], text):
            start, _, before = tokens.pop()
            text = f"{before} {text}"
        tokens.append((start, match.end(), text))
    return tokens


def _continues(before: str, text: str) -> bool:
    """Whether the text is the rest of a date, a clock time or a limit."""
    if before and not bare(before):
        return is_limit(before + text)
    return (is_clock(text) and is_date(before)) or (":" in before and text.lower() in ("am", "pm"))


def _aligned_rows(lines: list[str]) -> list[Row]:
    comments = [bool(_COMMENT.match(line)) for line in lines]
    lines = [_uncommented(line) if comment else line for line, comment in zip(lines, comments)]
    words = [_tokens(line, _WORD) for line in lines]
    counts = [0 if c else sum(is_value(text) for *_, text in w) for w, c in zip(words, comments)]
    numeric = [index for index, count in enumerate(counts) if count > 1]
    sizes = Counter(len(words[index]) for index in numeric)
    # A title may have numbers in it too, but starts with a word and has its own length.
    starts = (i for i in numeric if is_value(words[i][0][2]) or sizes[len(words[i])] > 1)
    first = next(starts, len(lines))
    body = [index for index in range(first, len(lines)) if counts[index]]
    if not body:
        return [Row(f"line {i + 1}", [t[2] for t in w], comments[i]) for i, w in enumerate(words)]
    # If no two values are a single space apart, single spaces lie inside the cells.
    phrases = [_tokens(line, _PHRASE) for line in lines]
    if all(sum(is_value(text) for *_, text in phrases[i]) == counts[i] for i in body):
        words, phrases = phrases, words
    widths = Counter(len(words[index]) for index in body)
    width = max(widths)
    if not any(len(tokens) == width for tokens in words[:first] + phrases[:first]):
        width = max(widths, key=lambda width: (widths[width], width))
    full = [words[index] for index in body if len(words[index]) == width]
    spans = [(min(t[0] for t in column), max(t[1] for t in column)) for column in zip(*full)]

    rows = []
    for index, line in enumerate(lines):
        place = f"line {index + 1}"
        fitting = [tokens for tokens in (words[index], phrases[index]) if len(tokens) == width]
        if index >= first and counts[index] and len(words[index]) != width:
            cells = _by_position(words[index], spans, f"{place} ({quoted(clean(line))})")
        elif fitting:
            cells = [text for *_, text in fitting[0]]
        else:
            cells = [clean(line)]
        rows.append(Row(place, list(cells), comments[index]))
    return rows


def _by_position(tokens: list[_Token], spans: list[tuple[int, int]], where: str) -> list[str]:
    """The cells of a line with gaps, each in the column under which it stands."""
    texts = [text for *_, text in tokens]
    if len(texts) > len(spans) and not is_value(texts[0]) and sum(map(is_value, texts)) < 2:
        return [" ".join(texts)]  # prose with a number in it
    cells = [""] * len(spans)
    aligned = all(right[0] > left[1] for left, right in zip(spans, spans[1:]))
    # With single spaces between cells, a gap leaves no trace and the later cells move left.
    padded = any(right[0] > left[1] + 1 for left, right in zip(tokens, tokens[1:]))
    for start, end, text in tokens:
        hits = [index for index, (low, high) in enumerate(spans) if start < high and end > low]
        if not (aligned and (padded or len(tokens) == 1)) or len(hits) != 1 or cells[hits[0]]:
            raise ValueError(
                f"{where} has {len(tokens)} cells, but the table has {len(spans)} columns. Write "
                "NA for a missing value, and put text with spaces in double quotes."
            )
        cells[hits[0]] = text
    return cells
