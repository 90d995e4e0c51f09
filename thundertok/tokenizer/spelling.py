"""How a token's bytes are written down, for files and for people."""

_PRINTABLE = [*range(0x21, 0x7F), *range(0xA1, 0xAD), *range(0xAE, 0x100)]
_MOVED = [byte for byte in range(256) if byte not in _PRINTABLE]
_TO_ALPHABET = {byte: 0x100 + rank for rank, byte in enumerate(_MOVED)}
# A character outside the alphabet goes to one outside Latin-1, so that it fails to encode.
_FROM_ALPHABET = dict.fromkeys(_MOVED, 0xFFFD) | {code: byte for byte, code in _TO_ALPHABET.items()}
_ESCAPES = {"\n": r"\n", "\r": r"\r", "\t": r"\t"}


def to_byte_level(token: bytes) -> str:
    """The token in the 256 printable characters that GPT-2 uses for bytes."""
    return token.decode("latin-1").translate(_TO_ALPHABET)


def from_byte_level(piece: str) -> bytes:
    """The inverse of `to_byte_level`. Raises UnicodeEncodeError on a character outside its alphabet."""
    return piece.translate(_FROM_ALPHABET).encode("latin-1")


def is_multi_word(token: bytes) -> bool:
    return len(token.split()) > 1


def is_incomplete(token: bytes) -> bool:
    """Whether the token holds a part of a character."""
    try:
        token.decode()
    except UnicodeDecodeError:
        return True
    return False


def display(token: bytes) -> str:
    """The token on one line, with nothing in it that a terminal would obey.

    >>> display(b" of\\n\\xec")
    ' of\\\\n<0xEC>'
    """
    return "".join(map(_visible, token.decode(errors="surrogateescape")))


def _visible(character: str) -> str:
    if character.isprintable():
        return character
    if "\udc80" <= character <= "\udcff":
        return f"<0x{ord(character) - 0xDC00:02X}>"
    return _ESCAPES.get(character, f"<U+{ord(character):04X}>")
