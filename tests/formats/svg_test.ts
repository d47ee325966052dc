import assert from "node:assert/strict";
import { drawSvg } from "../../formats/svg.ts";

/** Each name, and the text that shows it. */
const NAMES = [
  ["two\nlines", "two lines"],
  ["two\u2028lines", "two lines"],
  ['a\\"b', 'a\\"b'],
  ['\\" + (6 * 7) + \\"', '\\" + (6 * 7) + \\"'],
  ["<b>&", "&lt;b&gt;&amp;"],
  ["constructor", "constructor"],
  ["if", "if"],
];

Deno.test("a file's name stays text as a title, a label and an item of a sort order", async () => {
  for (const [name, shown] of NAMES) {
    const byName = { field: "name", type: "nominal", sort: [name, "other"], title: null };
    const svg = await drawSvg({
      title: name,
      data: { values: [{ name: "other", kl: 1 }, { name, kl: 2 }] },
      facet: byName,
      spec: { mark: "point", encoding: { x: { field: "kl", type: "quantitative", title: name }, color: byName } },
    });
    const texts = Array.from(svg.matchAll(/<text[^>]*>([^<]*)<\/text>/g), (match) => match[1]);
    // It is the title of the chart, of one panel and of both axes, and an entry in the legend.
    assert.equal(texts.filter((text) => text === shown).length, 5, name);
  }
});
