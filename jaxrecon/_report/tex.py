"""Names, numbers and expressions in the part of TeX that LaTeX, MathJax and KaTeX share."""

import itertools
import re
import unicodedata

from .._system.expression import (
    PRECEDENCE,
    Apply,
    Call,
    Expression,
    Number,
    Symbol,
    knots_and_values,
    precedence,
)

# These are the small Greek letters up to tau, by their names in TeX.
_SMALL = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau"
# These are the capital Greek letters that TeX has names for.
_CAPITAL = "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
# These names are set as Greek letters.
_GREEK = f"{_SMALL} upsilon phi chi psi omega {_CAPITAL}".split()


def _letter(word: str) -> str:
    case = "CAPITAL" if word[0].isupper() else "SMALL"
    return unicodedata.lookup(f"GREEK {case} LETTER {word.upper().replace('LAMBDA', 'LAMDA')}")


# These are set outside \text, because the engines disagree about escapes inside it.
_SYMBOLS = {
    **{sign: "\\" + sign for sign in "_%$#&{}"},
    **{sign: f"{{{sign}}}" for sign in "<>*"},
    **{_letter(word): f"{{\\{word}}}" for word in _GREEK},
    **{chr(0x2080 + digit): f"{{}}_{{{digit}}}" for digit in range(10)},
    **{sign: f"{{}}^{{{plain}}}" for sign, plain in zip("⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻", "0123456789+-")},
    "\\": r"{\backslash}",
    "^": r"{\wedge}",
    "~": r"{\sim}",
    "|": r"{\vert}",
    "µ": r"{\mu}",
    "°": r"{}^{\circ}",
}
# This gives the TeX for each comparison.
_COMPARISONS = {"<": "<", "<=": r"\leq", ">": ">", ">=": r"\geq"}
# This gives the TeX for the names of functions. Any other is set upright.
_FUNCTIONS = {
    **{word: "\\" + word for word in ("cos", "cosh", "cot", "exp", "max", "min")},
    **{word: "\\" + word for word in ("sin", "sinh", "tan", "tanh")},
    **{f"a{word}": rf"\arc{word}" for word in ("cos", "sin", "tan")},
    "log": r"\ln",
    "log10": r"\log_{10}",
}


def name(text: str) -> str:
    """A letter with an index is set as maths, and any other name upright, as it is written."""
    text = unicodedata.normalize("NFC", text)
    if (base := text.rstrip("'")) and base != text:
        return name(base) + text[len(base) :]
    found = re.fullmatch(r"([^\W\d_]+)(?:(\d+)|_([^\W_]+))?", text)
    if found and (head := _variable(found[1])):
        index = found[2] or found[3]
        if not index:
            return head
        return f"{head}_{{{index if index.isdecimal() else _variable(index) or _upright(index)}}}"
    return _upright(text)


def number(text: str) -> str:
    """Return the TeX for a number, from the text that Python writes."""
    if text.lstrip("-") in ("inf", "nan"):
        return text.replace("inf", r"\infty").replace("nan", r"\text{NaN}")
    mantissa, _, exponent = text.partition("e")
    return rf"{mantissa} \times 10^{{{int(exponent)}}}" if exponent else mantissa


def expression(node: Expression, at_least: int = 0) -> str:
    """Return the TeX for an expression, in brackets if it binds less tightly than `at_least`."""
    own = precedence(node)
    match node:
        case Number(value):
            text = number(repr(value).removesuffix(".0"))
            own = min(own, PRECEDENCE["*"]) if r"\times" in text else own
        case Symbol(word):
            text = name(word)
        case Apply("neg", (operand,)):
            text = "-" + factor(operand)
        case Apply("**", (base, power)):
            text = f"{{{expression(base, own + 1)}}}^{{{expression(power)}}}"
        case Apply("/", (above, below)):
            text = rf"\frac{{{expression(above)}}}{{{expression(below)}}}"
        case Apply("*", (left, right)):
            text = times(expression(left, own), factor(right))
        case Apply("+" | "-" as sign, (left, right)):
            text = f"{expression(left, own)} {sign} {factor(right)}"
        case Apply(sign, (left, right)) if sign in _COMPARISONS:
            text = f"{expression(left)} {_COMPARISONS[sign]} {expression(right)}"
        case Apply("sqrt", (operand,)):
            text = rf"\sqrt{{{expression(operand)}}}"
        case Apply("integral", (operand,)):
            text, own = rf"\int {factor(operand)}\,dt", PRECEDENCE["*"]
        case Apply("interp", (x, *_)):
            lists = (", ".join(map(expression, own)) for own in knots_and_values(node))
            parts = expression(x), *(rf"\left[{own}\right]" for own in lists)
            text = _upright("interp") + bracketed(", ".join(parts))
        case Apply("abs", (operand,)):
            text = rf"\left|{expression(operand)}\right|"
        case Apply(head, arguments) | Call(head, arguments):
            word = _FUNCTIONS.get(head) or _upright(head)
            text = word + bracketed(", ".join(map(expression, arguments)))
    return bracketed(text) if own < at_least else text


def factor(node: Expression) -> str:
    """Return the TeX for an expression as it may follow a sign or another factor."""
    text = expression(node, PRECEDENCE["*"])
    return bracketed(text) if text.startswith("-") else text


def times(left: str, right: str) -> str:
    """A dot where a space would run two words or two numbers together."""
    words = r"\text" in left and right.lstrip("{").startswith(r"\text")
    numbers = re.match(r"(\{|\\frac)*\d", right)
    return rf"{left} \cdot {right}" if words or numbers else rf"{left}\,{right}"


def bracketed(text: str) -> str:
    return rf"\left({text}\right)"


def _variable(word: str) -> str | None:
    if word in _GREEK:
        return "\\" + word
    if word in map(_letter, _GREEK):
        return _SYMBOLS[word]
    return word if len(word) == 1 and word.isascii() else None


def _upright(text: str) -> str:
    groups = itertools.groupby(re.sub(r"\s", " ", text), _SYMBOLS.__contains__)
    parts = [
        "".join(_SYMBOLS[sign] for sign in group) if special else rf"\text{{{''.join(group)}}}"
        for special, group in groups
    ]
    # The braces keep a prime or a power off a raised last letter.
    return "{" + "".join(parts) + "}" if len(parts) > 1 else parts[0]
