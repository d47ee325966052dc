"""Records what transformers renders for expressions of published templates on which the Jinja library differs.

Run from the repository's root: python tests/oracle/jinja_expressions.py
"""

import json
from pathlib import Path

from transformers.utils.chat_template_utils import render_jinja_template

VARIABLES = {
    "answer": "\n\n    indented \n",
    "schema": {"type": "array", "items": {"type": "string"}, "get": 1, "$ref": None},
    "turns": [{"role": "user", "n": 0}, {"role": "tool"}, {"role": "user", "n": 0}],
}
TEMPLATES = [
    "{{ answer.lstrip('\\n') }}|{{ answer.rstrip('\\n') }}|{{ answer.strip('\\n d') }}|{{ answer.strip() }}",
    "{{ 'aa'.strip('a') }}|{{ '<{}|{{x}}|{}>'.format('a', none) }}|{{ '{1}{0}'.format(1, 2) }}",
    "{% for key, value in schema.items() %}{{ key }};{% endfor %}{{ schema.get('type') }}{{ schema['items'] }}",
    "{{ schema.keys() | reject('in', ['type', 'get']) | list }}{{ [0, 1, ''] | select | list }}",
    "{{ schema | items | rejectattr('0', 'equalto', '$ref') | list | length }}{{ ['a', 'b'] | map('upper') | list }}",
    "{{ turns | selectattr('n', 'undefined') | list }}{{ turns | selectattr('role', 'ne', turns[1].role) | list }}",
    "{{ none | selectattr('type') | list }}{{ absent | length }}{% for x in absent %}x{% endfor %}",
    "{{ [0 == '', [] == '', '1' == 1, none == absent, [] == [], turns[0] == turns[2], 1 == true, none != none] }}",
    "{{ [none in [1], absent in [1], [1] in [[1]], 'get' in schema, 'den' in answer, 'a' not in absent] }}",
    "{{ [schema is iterable, absent is iterable, none is iterable, 1 is not iterable, answer is iterable] }}",
    "{{ [0 is sameas false, false is sameas false, true is not sameas true] }}",
    "{{ dict(turns[0], n=2, **{'x': 3}) }}{{ dict(a=1) }}",
    "a\n  {% generation %}\n b\n  {% endgeneration %}\nc {%- generation -%} d {%- endgeneration %}",
]

rendered = {template: render_jinja_template([[{}]], chat_template=template, **VARIABLES)[0][0] for template in TEMPLATES}
recorded = {"variables": VARIABLES, "rendered": rendered}
Path("tests/fixtures/text/jinja_expressions.json").write_text(json.dumps(recorded, indent=1) + "\n")
