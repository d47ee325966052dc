import assert from "node:assert/strict";
import { range, sizeOf } from "../../base/array.ts";
import { Random } from "../../base/random.ts";
import { createCpuBackend } from "../../kernels/cpu/backend.ts";
import { compute } from "../../kernels/transfer.ts";

Deno.test("attention in several chunks of queries equals attention for one query at a time", async () => {
  await using backend = createCpuBackend({ threads: 1, memory: Infinity });
  // With these sizes a chunk has 64 queries, and the last one has 8.
  const [queries, keys, heads] = [200, 330, 16];
  const random = new Random(0, "attention");
  const [q, k, v] = [[queries, heads, 4], [keys, 2, 4], [keys, 2, 4]].map((shape) => ({
    data: random.normals(sizeOf(shape)),
    shape,
  }));
  for (const window of [null, 9, 150, 1000]) {
    const rows = [0, 63, 64, 130, 199];
    const { chunked, single } = await compute(backend, (graph, put) => {
      const [query, key, value] = [q, k, v].map((array) => put(array));
      const all = graph.attention(query, key, value, { scale: 0.5, window });
      const alone = (row) => {
        const end = keys - queries + row + 1;
        const [seenKeys, seenValues] = [key, value].map((x) =>
          graph.slice(x, 0, Math.max(0, end - (window ?? end)), end)
        );
        return graph.attention(graph.slice(query, 0, row, row + 1), seenKeys, seenValues, { scale: 0.5 });
      };
      return {
        chunked: graph.concat(rows.map((row) => graph.slice(all, 0, row, row + 1)), 0),
        single: graph.concat(rows.map(alone), 0),
      };
    });
    assert(range(single.data.length).every((i) => Math.abs(chunked.data[i] - single.data[i]) < 1e-5), `${window}`);
  }
});
