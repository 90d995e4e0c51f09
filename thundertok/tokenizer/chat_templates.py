"""The chat templates that we ship. They differ only in what stands around a turn.

Reasoning, calls and replies are spelled as the parsers for Qwen and Hermes in vLLM and llama.cpp read them.
After one answer with reasoning each has a <think> block, as vLLM takes an answer without one for reasoning.
A new turn never changes an earlier one, so a conversation is one sequence in training and in a server's
cache. The `generation` tags render nothing. They mark each answer and the token that closes it, from which
Transformers makes the mask for training on the answers alone.
"""

CHATML_TOKENS = ("<|im_start|>", "<|im_end|>")
TAGS = ("<think>", "</think>", "<tool_call>", "</tool_call>", "<tool_response>", "</tool_response>")

_TURNS = r"""
{%- macro text_of(content) -%}
    {%- if content is string -%}
        {{- content -}}
    {%- elif content is mapping or content is number -%}
        {{- content | tojson -}}
    {%- elif content -%}
        {%- for part in content -%}
            {%- if part is string -%}
                {{- part -}}
            {%- elif part['text'] is string -%}
                {{- part['text'] -}}
            {%- else -%}
                {{- raise_exception('This model reads only the parts of a message that are text.') -}}
            {%- endif -%}
        {%- endfor -%}
    {%- endif -%}
{%- endmacro -%}
{%- set no_thinking = enable_thinking is defined and enable_thinking is false -%}
{%- set cue = header('assistant') + ('<think>\n\n</think>\n\n' if no_thinking else '') -%}
{%- set so_far = namespace(reasons=false) -%}
{{- opening -}}
{%- set has_system = messages and messages[0]['role'] == 'system' -%}
{%- if tools -%}
    {{- header('system') -}}
    {%- if has_system -%}
        {{- text_of(messages[0]['content']) + '\n\n' -}}
    {%- endif -%}
    {{- 'You can call these tools:\n<tools>\n' -}}
    {%- for tool in tools -%}
        {{- (tool | tojson) + '\n' -}}
    {%- endfor -%}
    {{- '</tools>\nWrite each call like this:\n' -}}
    {{- '<tool_call>\n{"name": NAME, "arguments": OBJECT}\n</tool_call>' + turn_end -}}
{%- endif -%}
{%- for message in messages -%}
    {%- set text = text_of(message['content']) -%}
    {%- if message['role'] == 'assistant' -%}
        {%- set reasoning = message['reasoning_content'] or message['reasoning'] -%}
        {{- cue -}}
        {%- generation -%}
        {%- if (reasoning or so_far.reasons) and not no_thinking -%}
            {%- set so_far.reasons = true -%}
            {{- '<think>\n' + (reasoning or '').strip('\n') + '\n</think>\n\n' -}}
        {%- endif -%}
        {{- text -}}
        {%- for each in message['tool_calls'] or [] -%}
            {%- set call = each['function'] or each -%}
            {%- if text or not loop.first -%}
                {{- '\n' -}}
            {%- endif -%}
            {{- '<tool_call>\n{"name": ' + (call['name'] | tojson) + ', "arguments": ' -}}
            {%- if call['arguments'] and call['arguments'] is string -%}
                {{- call['arguments'] -}}
            {%- else -%}
                {{- (call['arguments'] or {}) | tojson -}}
            {%- endif -%}
            {{- '}\n</tool_call>' -}}
        {%- endfor -%}
        {{- answer_end -}}
        {%- endgeneration -%}
        {{- after_answer -}}
    {%- elif message['role'] == 'tool' -%}
        {%- if loop.first or messages[loop.index0 - 1]['role'] != 'tool' -%}
            {{- header('user') -}}
        {%- endif -%}
        {{- '<tool_response>\n' + text + '\n</tool_response>' -}}
        {{- turn_end if loop.last or messages[loop.index0 + 1]['role'] != 'tool' else '\n' -}}
    {%- elif not (tools and has_system and loop.first) -%}
        {{- header(message['role']) + text + turn_end -}}
    {%- endif -%}
{%- endfor -%}
{%- if add_generation_prompt -%}
    {{- cue -}}
{%- endif -%}
"""


def _template(header: str, **texts: str) -> str:
    """The arguments are expressions of Jinja."""
    settings = "".join(f"{{%- set {name} = {value} -%}}\n" for name, value in texts.items())
    return f"{settings}{{%- macro header(role) -%}}{{{{- {header} -}}}}{{%- endmacro -%}}{_TURNS}".rstrip()


CHATML = _template(
    r"'<|im_start|>' + role + '\n'",
    opening="bos_token or ''",
    turn_end=r"'<|im_end|>\n'",
    answer_end="'<|im_end|>'",
    after_answer=r"'\n'",
)


def plain(has_bos: bool) -> str:
    """For a tokenizer without a template. It needs no token but the one that ends a text."""
    return _template(
        r"'### ' + (role | capitalize) + '\n'",
        opening="bos_token" if has_bos else "eos_token",
        turn_end=r"'\n\n'",
        answer_end="eos_token",
        after_answer="''",
    )


def with_bos(template: str, bos: str) -> str:
    """Servers add no BOS token to a chat, or add it only where it is missing, so the template must."""
    # A newline straight after an expression is kept, as it is at the start of a template.
    return template if "bos_token" in template or bos in template else "{{ bos_token }}" + template
