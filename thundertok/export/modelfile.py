"""An Ollama Modelfile. Its template is Go's, so ours is rendered to see what stands around each turn."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from jinja2.sandbox import ImmutableSandboxedEnvironment

from thundertok.errors import ThunderTokError
from thundertok.tokenizer.vocabulary import ROLES, Specials

OUR_MODELFILE = re.compile(rb'FROM "\./[^"]*"\nTEMPLATE """\{\{.*\}\}"""\n')
_SPEAKERS = ("system", "user", "assistant")
# Spaces at its ends show a template that trims, and its case one that changes the text.
_CONTENT = " \ue000Text\ue001 "
_TRIALS = (["user"], ["system", "user"], ["user", "assistant"] * 2 + ["user"], [*_SPEAKERS, "user"])


class _Layout(NamedTuple):
    opening: str
    around: dict[str, tuple[str, str]]  # What stands before and after the text of each speaker.
    cue: str

    def render(self, speakers: Sequence[str]) -> str:
        return self.opening + "".join(_CONTENT.join(self.around[name]) for name in speakers) + self.cue


def modelfile_for(file: str, specials: Specials, place: str) -> str:
    """The tokens that end an answer are named in the GGUF file itself."""
    if '"' in file or not file.isprintable():
        raise ThunderTokError(f"--output {file!r}: a Modelfile cannot spell that name. Choose a plainer one.")
    bare = _printed((specials.bos or "") * specials.adds_bos) + "{{ .Prompt }}"
    template = _in_go(_layout_of(specials, place)) if specials.chat_template else bare
    return f'FROM "./{file}"\nTEMPLATE """{template}"""\n'


def _layout_of(specials: Specials, place: str) -> _Layout:
    # The tags that mark an answer for Transformers print what is between them.
    source = re.sub(r"(\{%[-+]?\s*)generation\b", r"\1if true", specials.chat_template or "")
    source = re.sub(r"(\{%[-+]?\s*)endgeneration\b", r"\1endif", source)
    tokens = {f"{role}_token": token for role in ROLES if (token := getattr(specials, role))}
    environment = ImmutableSandboxedEnvironment(
        trim_blocks=True, lstrip_blocks=True, extensions=["jinja2.ext.loopcontrols"]
    )

    def render(speakers: Sequence[str], cue: bool = False) -> str:
        messages = [{"role": speaker, "content": _CONTENT} for speaker in speakers]
        return environment.from_string(source).render(messages=messages, add_generation_prompt=cue, **tokens)

    def last_turn(*speakers: str) -> str:
        return render(speakers).removeprefix(render(speakers[:-1]))

    try:
        user = last_turn("user", "assistant", "user")
        opening = render(["user"]).removesuffix(user)
        turns = (render(["system"]).removeprefix(opening), user, last_turn("user", "assistant"))
        around = {name: turn.partition(_CONTENT)[::2] for name, turn in zip(_SPEAKERS, turns, strict=True)}
        layout = _Layout(opening, around, render(["user"], cue=True).removeprefix(render(["user"])))
        if all(layout.render(trial) == render(trial, cue=True) for trial in _TRIALS):
            return layout
        cause = "it does more than set fixed text around each turn"
    except Exception as error:  # A template can raise anything.
        cause = f"it fails on a plain conversation ({' '.join(str(error).split())})"
    raise ThunderTokError(
        f"{place}: a Modelfile cannot hold the chat template, as {cause}. "
        "Leave out --modelfile, and write Ollama's TEMPLATE by hand."
    )


def _in_go(layout: _Layout) -> str:
    turns = "".join(
        f'{{{{ if eq .Role "{speaker}" }}}}{_printed(before)}{{{{ .Content }}}}{_printed(after)}{{{{ end }}}}'
        for speaker, (before, after) in layout.around.items()
    )
    return f"{_printed(layout.opening)}{{{{ range .Messages }}}}{turns}{{{{ end }}}}{_printed(layout.cue)}"


def _printed(text: str) -> str:
    """As a Go string in printable ASCII, which can neither end the Modelfile's quotes nor open an action."""
    escaped = "".join(
        "\\n" if byte == 10 else chr(byte) if 32 <= byte < 127 and byte not in b'"\\{}' else f"\\x{byte:02x}"
        for byte in text.encode()
    )
    return f'{{{{ "{escaped}" }}}}' if text else ""
