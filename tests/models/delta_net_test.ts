import { range } from "../../base/array.ts";
import { Random } from "../../base/random.ts";
import { mapValues } from "../../base/records.ts";
import { compute } from "../../kernels/transfer.ts";
import { deltaRule } from "../../models/mixers/delta_net.ts";
import { testOnBackends } from "../support/backends.ts";
import { assertClose } from "./support.ts";

const TOKENS = 150;
const SIZE = 4;

testOnBackends(
  "case: chunks give the recurrence for keys that are all alike, and for sudden decay",
  async (backend) => {
    const random = new Random(0);
    const rows = (make) => range(TOKENS).map(make);
    const unit = (x) => x.map((value) => value / Math.hypot(...x));
    const inputs = {
      query: rows(() => [...random.normals(SIZE)]),
      key: rows(() => unit([...random.normals(SIZE)].map((x) => 1 + x / 20))),
      value: rows(() => [...random.normals(SIZE)]),
      strength: rows(() => [0.99]),
      logDecay: rows((t) => [t === 70 ? -5000 : -0.01]),
    };
    let state = range(SIZE).map(() => Array(SIZE).fill(0));
    const read = (x) => range(SIZE).map((j) => x.reduce((sum, value, i) => sum + value * state[i][j], 0));
    const expected = rows((t) => {
      state = state.map((row) => row.map((x) => x * Math.exp(inputs.logDecay[t][0])));
      const written = read(inputs.key[t]).map((held, j) => 0.99 * (inputs.value[t][j] - held));
      state = state.map((row, i) => row.map((x, j) => x + inputs.key[t][i] * written[j]));
      return read(inputs.query[t]);
    });
    const found = await compute(backend, (graph, put) =>
      deltaRule(
        graph,
        mapValues(
          inputs,
          (all) => graph.node(put({ data: Float32Array.from(all.flat()), shape: [TOKENS, 1, all[0].length] })),
        ),
      ));
    assertClose(found.output.data, expected.flat(), 1e-4, "output");
    assertClose(found.state.data, state.flat(), 1e-4, "state");
  },
);
