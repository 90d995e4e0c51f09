import pytest

from thundertok.kernel.strings import Strings
from thundertok.training.scripts import languages_among, scripts_of

TEXTS = {
    "We met at a café on the corner.": "Latin",
    "for word in words: print(word)\n" * 30: "Latin",
    "It was written by Gödel. " + "Many people have read it since then. " * 20: "Latin",
    "Guten Morgen": "Latin, short",
    "Guten Morgen, Herr Müller": "Latin, short",
    "12345 🙂": "Latin, short",
    "": "Latin, short",
    "Die Straße führt über den Fluss.": "German",
    "El niño está en el jardín.": "Spanish",
    "Bugün hava çok güzel, dışarı çıkalım.": "Turkish",
    "Hôm nay trời rất đẹp.": "Vietnamese",
    "今天我们用 Python 写程序。": "Chinese",
    "今日は東京大学で勉強します。": "Japanese",
    "서울은 大韓民國의 수도이다.": "Hangul",
    "Сегодня хорошая погода.": "Cyrillic",
    "วันนี้อากาศดี": "Thai",
    "आज मौसम अच्छा है।": "Devanagari",
}


def test_each_document_gets_the_group_of_its_own_text():
    names = scripts_of(Strings.from_list([text.encode() for text in TEXTS])).to_pylist()
    assert dict(zip(TEXTS, names, strict=True)) == TEXTS


@pytest.mark.parametrize(("other", "languages"), [("Latin", 1), ("German", 1), ("Chinese", 2)])
def test_short_latin_lines_are_a_language_only_beside_other_scripts(other, languages):
    assert len(languages_among([other, "Latin, short"])) == languages
