"""Real text that needs no download: the topics of Python's own `help()`.

`python -m thundertok.demo` prints it, one paragraph a line.
"""

import sys
from collections.abc import Iterator
from pydoc_data.topics import topics

VOCAB_SIZE = 4000
SENTENCE = "If the class has a method with the same name, it is called with the value of the expression."


def paragraphs() -> Iterator[str]:
    for topic in topics.values():
        for paragraph in topic.split("\n\n"):
            if words := paragraph.split():
                yield " ".join(words) + "\n"


if __name__ == "__main__":
    sys.stdout.buffer.write("".join(paragraphs()).encode())
