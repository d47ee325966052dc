"""Writes the small Parquet and gzip files that the tests of corpora read.

Run from the repository's root: python tests/oracle/text_tables.py
"""

import gzip
import json
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

OUT = Path("tests/fixtures/text")
ROWS = ["Café prices rose 5 €, “again”.", 'She said "no"; then left.\nA second line.', "The end"]

OUT.mkdir(parents=True, exist_ok=True)
table = pa.table({
    "id": [1, 2, 3, 4, 5],
    "text": [ROWS[0], "", ROWS[1], None, ROWS[2]],
    "choices": [{"text": ["a", "b"], "label": [i, i + 1]} for i in range(5)],
})
for codec in ["snappy", "zstd", "gzip"]:
    pq.write_table(table, OUT / f"{codec}.parquet", compression=codec, row_group_size=2, store_schema=False)
pq.write_table(pa.table({"text": ["", " = Title = \n", "", " Body . \n"]}), OUT / "wikitext.parquet")
pq.write_table(pa.table({"sentence": ["one <unk> here", "and N more"]}), OUT / "ptb.parquet")
PAIRS = [["Translate\ncafé", 'A "coffee", then.'], ["Count", "42"]]
chats = [[{"role": role, "content": text, "name": None} for role, text in zip(["user", "assistant"], pair)] for pair in PAIRS]
turn = pa.struct([(field, pa.string()) for field in ["role", "content", "name"]])
pq.write_table(pa.table({"id": [1, 2], "messages": pa.array(chats, pa.list_(turn))}), OUT / "chats.parquet")
lines = "".join(json.dumps({"text": row, "timestamp": "2019-04-25T12:57:54Z"}) + "\n" for row in ROWS)
(OUT / "c4.json.gz").write_bytes(gzip.compress(lines.encode(), mtime=0))
