"""Any text as ASCII LaTeX that needs no package and no particular font encoding."""

from __future__ import annotations

import re
import unicodedata

_GREEK = (
    "α alpha β beta γ gamma δ delta ε varepsilon ϵ epsilon ζ zeta η eta θ theta ϑ vartheta ι iota "
    "κ kappa λ lambda μ mu ν nu ξ xi π pi ρ rho σ sigma ς varsigma τ tau υ upsilon φ phi ϕ phi "
    "χ chi ψ psi ω omega Γ Gamma Δ Delta Θ Theta Λ Lambda Ξ Xi Π Pi Σ Sigma Υ Upsilon Φ Phi "
    "Ψ Psi Ω Omega"
)
_OPERATORS = "× times ± pm ≤ leq ≥ geq ≠ neq ≈ approx ∞ infty · cdot → to ~ sim \\ backslash"
_LETTERS = "ß ss æ ae Æ AE œ oe Œ OE ø o Ø O ł l Ł L ı i § S £ pounds … ldots"
_CYRILLIC = (
    "а a б b в v г g д d е e ё e ж zh з z и i й j к k л l м m н n о o п p р r с s т t у u ф f "
    "х kh ц ts ч ch ш sh щ shch ъ ' ы y ь ' э e ю yu я ya і i ї yi є ye ґ g"
)
_LOOKALIKES = (
    "Α A Β B Ε E Ζ Z Η H Ι I Κ K Μ M Ν N Ο O Ρ P Τ T Χ X ο o ð d Ð D đ d Đ D þ th Þ Th € EUR "
    "– -- — --- ‘ ` ’ ' “ `` ” ''"
)


def _pairs(table: str) -> dict[str, str]:
    items = table.split()
    return dict(zip(items[::2], items[1::2], strict=True))


_SYMBOLS = {
    **{c: f"${{\\{name}}}$" for c, name in _pairs(_OPERATORS).items()},
    **{c: f"$\\{name}$" for c, name in _pairs(_GREEK).items()},
    **{c: f"{{\\{name}}}" for c, name in _pairs(_LETTERS).items()},
    **_pairs(_CYRILLIC),
    **{c.upper(): latin.capitalize() for c, latin in _pairs(_CYRILLIC).items()},
    **_pairs(_LOOKALIKES),
    **{c: "\\" + c for c in "&%#_"},
    **{c: f"${c}$" for c in "<>|"},
    # Braced, or a row that starts with one would be read as an argument of the line break.
    **{c: f"{{{c}}}" for c in "[]*"},
    "{": r"$\{$",
    "}": r"$\}$",
    "$": r"{\char36}",
    "^": r"\textasciicircum{}",
    '"': r"\texttt{\char34}",
    "`": r"\`{}",
    "−": "$-$",
    "°": r"$^\circ$",
}
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0323\u0327",
        "`'^~=u.\"rHvdc",
        strict=True,
    )
)
_SCRIPTS = str.maketrans("⁻⁰¹²³⁴⁵⁶⁷⁸⁹₀₁₂₃₄₅₆₇₈₉", "-01234567890123456789")
_TOKEN = re.compile("[⁻⁰¹²³⁴⁵⁶⁷⁸⁹]+|[₀-₉]+|.[\u0300-\u036f]*", re.DOTALL)
_LONGEST_WORD = 13


def escape(text: str, *, breakable: bool = False) -> str:
    """With ``breakable``, words too long for a narrow column may be broken across lines."""
    escaped = []
    text = re.sub(r"(?<![^\s(=\[])'(?=\S)", "‘", unicodedata.normalize("NFC", text))
    for word in text.split(" "):
        tokens = _TOKEN.findall(word)
        # A penalty makes a break inside a word the last resort.
        joint = r"\penalty500{}" if breakable and width(word) > _LONGEST_WORD else ""
        run = 0.0
        pieces: list[str] = []
        for token in tokens:
            run += width(token)
            if run > _LONGEST_WORD or (pieces and pieces[-1] in (r"\_", ":", "(", "{[}")):
                pieces.append(joint)
                run = width(token)
            pieces.append(_token(token))
            if token in "-'," and word.count(token * 2):
                pieces.append("{}")
        escaped.append("".join(pieces))
    return " ".join(escaped)


def _token(token: str) -> str:
    if token in _SYMBOLS:
        return _SYMBOLS[token]
    if token.isascii():
        return token
    if (script := token.translate(_SCRIPTS)) != token and script.isascii():
        return f"${'_' if '₀' <= token[0] <= '₉' else '^'}{{{script}}}$"
    base, *marks = list(unicodedata.normalize("NFKD", token))
    if base.isascii() and base.isalpha() and all(map(unicodedata.combining, marks)):
        letter = "\\i" if base == "i" and marks and marks[0] < "\u0316" else base
        accents = [_ACCENTS[mark] for mark in marks if mark in _ACCENTS]
        return f"\\{accents[0]}{{{letter}}}" if accents else base
    parts = [c for c in (base, *marks) if not unicodedata.combining(c)]
    if all(c.isascii() or c in _SYMBOLS for c in parts):
        return "".join(map(_token, parts))
    return f"{{[}}U+{ord(token[0]):04X}{{]}}"


_WIDTHS = {
    c: size
    for characters, size in {
        ".,:;!'`il[]|": 0.56,
        " -fjI": 0.72,
        "()rst_⁰¹²³⁴⁵⁶⁷⁸⁹": 0.8,
        "cez": 0.9,
        "0123456789ago*/^$": 1.0,
        "bdhknpquvxy⁻": 1.12,
        "mw%&#@+=<>~×−ABCDGHKNOQRUVXY": 1.6,
        "EFJLPSTZ": 1.4,
        "MW∞…—": 2.06,
    }.items()
    for c in characters
}


def width(text: str) -> float:
    """A generous estimate of the typeset width in Computer Modern, in digits."""
    return sum(_WIDTHS.get(c) or _other_width(c) for c in text)


def _other_width(character: str) -> float:
    typeset = _token(character)
    if typeset.isalpha() and typeset != character:
        return width(typeset)
    if typeset.startswith("{[}U+"):
        return width(typeset.replace("{", "").replace("}", ""))
    return 1.8 if character.isupper() else 1.4
