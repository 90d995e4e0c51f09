"""The plugin behind `vllm serve --tokenizer-mode thundertok`.

vLLM imports this module in each of its processes, whatever the mode, so all else is imported on use.
"""

from typing import Any

MODE = "thundertok"


def register() -> None:
    """The entry point in the group `vllm.general_plugins`."""
    from vllm.renderers.registry import RENDERER_REGISTRY
    from vllm.tokenizers import TokenizerRegistry

    TokenizerRegistry.register(MODE, __name__, Loader.__name__)
    RENDERER_REGISTRY.register(MODE, "thundertok.integrations.vllm_healing", "Renderer")


class Loader:
    @classmethod
    def from_pretrained(cls, name: str, *args: Any, download_dir: str | None = None, **options: Any) -> Any:
        from vllm.tokenizers.hf import get_cached_tokenizer

        from thundertok.integrations.transformers import ThunderTokenizer

        tokenizer = ThunderTokenizer.from_pretrained(name, *args, cache_dir=download_dir, **options)
        return get_cached_tokenizer(tokenizer)
