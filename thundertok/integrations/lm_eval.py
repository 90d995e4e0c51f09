"""The model type `thundertok` for lm-eval, which scores as `thundertok evaluate` does.

lm-eval has no plugins. Importing this module registers the type, and running it runs lm-eval's own command.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

from thundertok.errors import ThunderTokError, require

require("lm_eval", "eval", "The model type for lm-eval")

import lm_eval.models  # noqa: E402, F401 (lm-eval registers its own types only while there is no other)
import torch  # noqa: E402
from lm_eval.__main__ import cli_evaluate  # noqa: E402
from lm_eval.api.instance import Instance  # noqa: E402
from lm_eval.api.model import LM  # noqa: E402
from lm_eval.api.registry import register_model  # noqa: E402
from lm_eval.models.utils import normalize_gen_kwargs  # noqa: E402
from tqdm import tqdm  # noqa: E402

from thundertok.evaluation.bits import Window, measure_documents  # noqa: E402
from thundertok.evaluation.model import CALL_PROMPTS, CALL_REQUESTS, EvaluatedModel, Prompt  # noqa: E402
from thundertok.lm.data.chat import Chat  # noqa: E402
from thundertok.lm.models import StoredModel  # noqa: E402

_USUAL_TOKENS = 256  # As for lm-eval's own types.


@register_model("thundertok")
class ThunderTokLM(LM):
    """`pretrained` is a folder, a URL or a Hub name. It chooses its batches itself."""

    def __init__(
        self, pretrained: str, device: str | None = None, batch_size: Any = None, max_batch_size: Any = None
    ) -> None:
        super().__init__()
        on_gpu = torch.cuda.is_available() and device != "cpu"
        if on_gpu and device and (index := torch.device(device).index) is not None:
            torch.cuda.set_device(index)
        self._name, self._model = str(pretrained), EvaluatedModel(str(pretrained), on_gpu)

    def loglikelihood(self, requests: list[Instance]) -> list[tuple[float, bool]]:
        def score(pairs: list[Any]) -> list[Any]:
            return [reply.value for reply in self._model.likelihoods(pairs)]

        return self._ask("loglikelihood", requests, score, CALL_REQUESTS)

    def loglikelihood_rolling(self, requests: list[Instance]) -> list[float]:
        window = Window.of(StoredModel(self._name), None)

        def score(texts: list[Any]) -> list[float]:
            bits = measure_documents(self._model, [text for (text,) in texts], window)[:, 0]
            return (-math.log(2) * bits).tolist()

        return self._ask("loglikelihood_rolling", requests, score, CALL_PROMPTS)

    def generate_until(self, requests: list[Instance]) -> list[str]:
        def respond(asked: list[Any]) -> list[str]:
            return [reply.value for reply in self._model.respond([_prompt(*each) for each in asked])]

        return self._ask("generate_until", requests, respond, CALL_PROMPTS)

    def _ask(
        self, kind: str, requests: list[Instance], answer: Callable[[list[Any]], list[Any]], size: int
    ) -> list[Any]:
        values = []
        for start in tqdm(range(0, len(requests), size), desc=kind):
            arguments = [request.args for request in requests[start : start + size]]
            for each, value in zip(arguments, answer(arguments), strict=True):
                self.cache_hook.add_partial(kind, each, value)
                values.append(value)
        return values

    # lm-eval asks for these three only under --apply_chat_template, and then sends rendered chats.

    @property
    def tokenizer_name(self) -> str:
        self._model.read_special_tokens()
        return self._name.replace("/", "__")

    def chat_template(self, chat_template: bool | str = False) -> str | None:
        return self._model.copy.chat_template

    def apply_chat_template(
        self, chat_history: list[dict[str, str]], add_generation_prompt: bool = True
    ) -> str:
        if not self._model.copy.chat_template:
            raise ThunderTokError(
                f"{self._model.name}: has no chat template. Leave out --apply_chat_template."
            )
        self._model.read_special_tokens()
        return self._chat.render(
            chat_history,
            add_generation_prompt=add_generation_prompt,
            continue_final_message=not add_generation_prompt,
        )

    @cached_property
    def _chat(self) -> Chat:
        return Chat(self._model.copy)


def _prompt(text: str, settings: dict[str, Any]) -> Prompt:
    wanted: dict[str, Any] = dict(normalize_gen_kwargs(settings, _USUAL_TOKENS))
    prompt = Prompt(text, tuple(wanted.pop("until")), wanted.pop("max_gen_toks"), chat=False)
    if not wanted.pop("do_sample"):
        return prompt
    if others := sorted(wanted.keys() - {"temperature", "top_p"}):
        raise ThunderTokError(f"the model type thundertok cannot sample with {others[0]}. Leave it out.")
    # lm-eval seeds torch, and repeats a request where it wants several samples.
    seed = int(torch.randint(1 << 62, ()))
    return prompt._replace(
        temperature=wanted.get("temperature", 1.0), top_p=wanted.get("top_p", 1.0), seed=seed
    )


if __name__ == "__main__":
    cli_evaluate()
