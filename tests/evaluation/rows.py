"""A few rows in the format of each benchmark, made up for these tests."""

import json


def choice_row(question, texts, key):
    labels = list("ABCDE"[: len(texts)])
    return {
        "id": question,
        "question": question,
        "choices": {"text": texts, "label": labels},
        "answerKey": key,
    }


def fields(names, *rows):
    return [dict(zip(names.split(), row, strict=True)) for row in rows]


def problems(*rows):
    return repr(fields("question options answer", *rows))


ARC = [
    choice_row("What melts ice?", ["heat", "shade", "the dark"], "A"),
    choice_row("What do bees make?", ["silk", "honey"], "B"),
    choice_row("Which one swims?", ["a hen", "a cod"], "B"),
]
WINOGRANDE = "sentence option1 option2 answer"
IFEVAL = "key prompt instruction_id_list kwargs"

ROWS = {
    "arc_challenge/test": ARC[:2],
    "arc_challenge/train": [ARC[2], choice_row("What is wet?", ["rain", "sand"], "A")],
    "hellaswag/validation": fields(
        "activity_label ctx_a ctx_b endings label",
        ("Tea", "A man boils water.", "he", ["fills the pot.", "flies off.", "is a list.", "sings."], "0"),
        ("Code", "[header] Name it.", "it is part of", ["a b.", "the", "[step] x.", "no."], "1"),
    ),
    "winogrande/validation": fields(
        WINOGRANDE,
        ("The key did not fit the box as the _ was big.", "key", "box", "1"),
        ("Ann beat Bo, so _ was sad.", "Ann", "Bo", "2"),
    ),
    "winogrande/train": fields(
        WINOGRANDE, *((f"Al paid Jo {sum_}, so _ had more.", "Al", "Jo", "2") for sum_ in range(2, 9))
    ),
    "commonsense_qa/validation": [
        choice_row("Where is bread sold? ", ["bakery", "pond", "attic", "bank", "bus"], "A"),
        choice_row("What cuts paper?", ["milk", "wool", "scissors", "fog", "jam"], "C"),
    ],
    "piqa/validation": fields(
        "goal sol1 sol2 label",
        ("To dry a cup,", "use a towel.", "use a hose.", 0),
        ("To light a room,", "shut the blind.", "turn on the lamp.", 1),
    ),
    "race_high/test": fields(
        "article problems",
        (
            "Mia has a red bike.",
            problems(
                ("Who has a bike?", ["Tom", "Mia", "Lee", "Kay"], "B"),
                ("It is  _  .", ["red", "old", "blue", "lost"], "A"),
            ),
        ),
        ("The shop shuts at six.", problems(("When does it shut?", ["one", "two", "ten", "six"], "D"))),
    ),
    "ifeval/train": fields(
        IFEVAL,
        (1, "With no commas, greet guest 123", ["punctuation:no_comma"], [{}]),
        (2, "Say the word otter.", ["keywords:existence"], [{"keywords": ["otter"]}]),
    ),
    "gsm8k/test": fields(
        "question answer", ("What is 2 and 3?", "2+3=5\n#### 5"), ("Ten hundreds?", "10*100\n#### 1,000")
    ),
    "gsm8k/train": fields("question answer", *((f"Twice {n}?", f"#### {2 * n}") for n in range(6))),
    "snu_ko_arc_challenge/test": [
        choice_row("얼음을 녹이는 것은?", ["열", "그늘"], "A"),
        choice_row("벌이 만드는 것은?", ["실", "꿀"], "B"),
        choice_row("헤엄치는 것은?", ["닭", "고등어"], "B"),
    ],
    "kobest_hellaswag/test": fields(
        "context ending_1 ending_2 ending_3 ending_4 label",
        ("물을 끓인다.", "잔다.", "차를 탄다.", "뛴다.", "운다.", 1),
        ("비가 온다.", "웃다.", "판다.", "난다.", "우산을 편다.", 3),
    ),
    "snu_ko_winogrande/test": fields(
        WINOGRANDE,
        ("수아가 지호를 이겨서 _는 슬펐다.", "수아", "지호", "2"),
        ("상자가 봉투에 안 든다. _가 크다.", "상자", "봉투", 1),
    ),
    "click/train": fields(
        "id paragraph question choices answer",
        ("geography_1", "", "수도는?", ["부산", "서울", "대구", "울산"], "서울"),
        ("CSAT_1", "눈이 온다.", "계절은?", ["봄", "여름", "가을", "장마", "겨울"], "겨울"),
    ),
    "kobest_copa/test": fields(
        "premise question alternative_1 alternative_2 label",
        ("땅이 젖었다.", "원인", "비가 왔다.", "해가 떴다.", 0),
        ("배가 고팠다.", "결과 ", "춤을 췄다.", "밥을 먹었다.", 1),
    ),
    "snu_ko_lambada/test": fields(
        "index text answer candidate",
        (0, "책과 공을 샀다. 밤에 _을 읽었다.", "책", "공"),
        (1, "서울을 떠나 부산에 왔다. _에 바다가 있다.", "부산", "서울"),
    ),
    "snu_ko_ifeval/test": fields(
        IFEVAL,
        (1, "쉼표 없이 인사하세요.", ["punctuation:no_comma"], [{"keywords": None}]),
        (2, "수달을 넣어 답하세요.", ["keywords:existence"], [{"keywords": ["수달"]}]),
    ),
    "snu_ko_gsm8k/test": fields("question answer", *((f"{n}의 두 배는?", f"#### {2 * n}") for n in range(6))),
}


def write_rows(folder, rows):
    for name, part in rows.items():
        file = folder / f"{name}.jsonl"
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text("".join(json.dumps(row, ensure_ascii=False) + "\n" for row in part), "utf-8")
    return str(folder)
