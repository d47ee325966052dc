import assert from "node:assert/strict";
import { drawSizePlot } from "../../formats/size_plot.ts";

Deno.test("files that differ by a few kilobytes lie on a size axis that spans megabytes", async () => {
  const svg = await drawSizePlot([89_655_500, 89_658_500].map((bytes) => ({ label: "Q4_K_M", bytes, kl: 0.05 })));
  const texts = svg.match(/(?<=>)[^<]+(?=<\/text)/g);
  const ticks = texts.slice(0, texts.indexOf("Size, MB")).map(Number);
  assert(ticks.at(-1) - ticks[0] >= 5, ticks.join());
});
