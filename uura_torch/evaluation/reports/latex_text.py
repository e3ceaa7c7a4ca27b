"""A user's text as LaTeX that prints it, under pdfLaTeX and without any package."""

import unicodedata

from uura_torch.errors import UuraWarning
from uura_torch.support.notices import notify

_ESCAPES = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # After the end of a row these would be taken for its arguments.
    "[": "{[}",
    "*": "{*}",
    # After ! or ? it would turn that sign upside down.
    "`": "{}`",
}
_GREEK = "αβγδζηθικλμνξπρστυχψωΓΔΘΛΞΠΣΥΦΨΩ"
_SIGNS = {
    **{"≤": r"\leq", "≥": r"\geq", "≠": r"\neq", "≈": r"\approx", "≪": r"\ll", "≫": r"\gg"},
    **{"±": r"\pm", "×": r"\times", "÷": r"\div", "·": r"\cdot", "−": "-", "∼": r"\sim"},
    **{"→": r"\rightarrow", "←": r"\leftarrow", "↔": r"\leftrightarrow", "∞": r"\infty"},
    **{"∈": r"\in", "∑": r"\sum", "√": r"\surd", "∂": r"\partial", "∝": r"\propto"},
    **{"°": r"^\circ", "ℓ": r"\ell", "‖": r"\|", "′": "'", "ς": r"\varsigma", "∆": r"\Delta"},
    # Unicode's variant letters. TeX takes the plain epsilon and phi for its variants.
    **{"ϖ": r"\varpi", "ϑ": r"\vartheta", "ϱ": r"\varrho"},
    **{"ϵ": r"\epsilon", "ε": r"\varepsilon", "ϕ": r"\phi", "φ": r"\varphi"},
}
_PUNCTUATION = {"–": r"\textendash{}", "—": r"\textemdash{}", "…": r"\ldots{}", "ß": r"\ss{}"}
_PUNCTUATION |= {"‘": "`", "’": "'", "“": "``", "”": "''", "ø": r"\o{}", "Ø": r"\O{}"}
_ACCENTS = dict(
    zip("\u0300\u0301\u0302\u0303\u0304\u0307\u0308\u030a\u030c\u0327", "`'^~=.\"rvc", strict=True)
)
_LIKE_LATIN = dict(zip("οΑΒΕΖΗΙΚΜΝΟΡΤΧ", "oABEZHIKMNOPTX", strict=True))
_SCRIPTS = {"<super>": "^", "<sub>": "_"}


def _in_math(character: str) -> str | None:
    """The command of a Greek letter or a sign."""
    if character not in _GREEK:
        return _SIGNS.get(character)
    name = unicodedata.name(character).split()[-1].replace("LAMDA", "LAMBDA")
    return "\\" + (name.lower() if character.islower() else name.capitalize())


def _typeset(character: str) -> str | None:
    """One character as plain pdfLaTeX sets it without any package, if it can."""
    if character.isascii() or not character.isprintable():
        return _ESCAPES.get(character, character if character.isprintable() else " ")
    if (command := _in_math(character)) is not None:
        return f"${command}$"
    if (text := (_PUNCTUATION | _LIKE_LATIN).get(character)) is not None:
        return text
    plain = unicodedata.normalize("NFKD", character)
    base, marks = plain[0], plain[1:]
    if script := _SCRIPTS.get(unicodedata.decomposition(character).partition(" ")[0]):
        inner = plain if plain.isascii() else _in_math(plain)
        return inner and f"${{}}{script}{{{inner}}}$"
    if len(marks) == 1 and base.isascii() and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{base}}}"
    parts = [] if plain == character else list(map(_typeset, plain))
    return "".join(filter(None, parts)) if parts and all(parts) else None


def escaped(text: str) -> str:
    """``text`` as LaTeX. What pdfLaTeX cannot set becomes its code point, with a warning."""
    pieces = {character: _typeset(character) for character in unicodedata.normalize("NFC", text)}
    if unset := [character for character, piece in pieces.items() if piece is None]:
        notify(
            UuraWarning(
                f"pdfLaTeX cannot set {', '.join(unset)} in {text!r}, so the table has the code "
                "point in its place: choose another --label"
            )
        )
    typeset = (pieces[x] or f"(U+{ord(x):04X})" for x in unicodedata.normalize("NFC", text))
    return "".join(typeset).replace("--", "-{}-")
