"""Writes conversations with tool calls as JSON, pandas and Parquet store them, and records what transformers renders.

Run from the repository's root: python tests/oracle/tool_calls.py
"""

import json
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from transformers.utils.chat_template_utils import render_jinja_template

OUT = Path("tests/fixtures/text/tool_calls")

# Each way in which real templates turn a call's arguments, or one of their values, into text.
ARGUMENT_STYLES = {
    "tojson": "{{ arguments | tojson }} of {{ tools | tojson }}",
    "indented": "{{ arguments | tojson(indent=1) }}",
    "whole": "{{ arguments }}",
    "printed": "{% for key, value in arguments.items() %}{{ key }}={{ value }};{% endfor %}",
    "string": "{% for key, value in arguments | items %}{{ key + '=' + value | string }};{% endfor %}",
    "tilde": "{% for key in arguments %}{{ key ~ '=' ~ arguments[key] }};{% endfor %}",
    "trim": "{% macro show(value) %}{{ value | trim }}{% endmacro %}"
    "{% for value in arguments.values() %}{{ show(value) }};{% endfor %}",
    "join": "{{ arguments.values() | list | join(';') }}",
}
TEMPLATES = {
    name: "{% for m in messages %}[{{ m.role }}]{{ m.content }}{% for call in m.tool_calls or [] %}"
    "{% set arguments = call.function.arguments %}{{ call.function.name }}(" + style + "){% endfor %}{% endfor %}"
    for name, style in ARGUMENT_STYLES.items()
}


def row(name, arguments):
    call = {"type": "function", "function": {"name": name, "arguments": arguments}}
    properties = {key: {"type": "string"} for key in arguments}
    return {
        "messages": [
            {"role": "user", "content": "It's \"café\"\u00a0time \\ \U0001f600,\nplease"},
            {"role": "assistant", "content": "", "tool_calls": [call]},
            {"role": "tool", "content": "None"},
        ],
        "tools": [{"name": name, "parameters": {"properties": properties}}, {"name": "stop"}],
    }


def rendered(rows):
    def text(template, row):
        return render_jinja_template([row["messages"]], tools=row["tools"], chat_template=template)[0][0]

    return {name: "\n\n".join(text(template, row) for row in rows) for name, template in TEMPLATES.items()}


# These have no null of their own, so every null that Arrow gives them is padding.
typed = [
    row("find", {"page": 0, "term": "it's", "filter": {"new": True}}),
    row("heat", {"page": 1, "filter": {"rooms": ["hall", "den"]}, "degrees": 20.0, "steps": [0.5, 2.0]}),
]
free = typed + [
    row("odd", {"none": None, "no": False, "tiny": 1e-7, "huge": 1e16, "id": 1234567890123456789, "zero": -0.0}),
    row("deep", {"list": [None, True, "a\n'\"\u200b", {"b": None}], "empty": {}}),
]

OUT.mkdir(parents=True, exist_ok=True)
(OUT / "free.jsonl").write_text("".join(json.dumps(row) + "\n" for row in free))
pd.DataFrame(free).to_csv(OUT / "free.csv")
table = pa.Table.from_pylist(typed)
pq.write_table(table, OUT / "typed.parquet", store_schema=False, write_statistics=False)
table.to_pandas().to_csv(OUT / "typed.csv")
expected = {"templates": TEMPLATES, "free": rendered(free), "typed": rendered(typed)}
(OUT / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")

# OpenAI's API logs arguments as a string.
for logged in free:
    function = logged["messages"][1]["tool_calls"][0]["function"]
    function["arguments"] = json.dumps(function["arguments"], separators=(",", ":"))
    logged["messages"][1]["content"] = None
    logged["tools"] = json.dumps(logged["tools"])
(OUT / "free.logged.jsonl").write_text("".join(json.dumps(row) + "\n" for row in free))
pq.write_table(pa.Table.from_pylist(free), OUT / "free.logged.parquet", store_schema=False, write_statistics=False)
