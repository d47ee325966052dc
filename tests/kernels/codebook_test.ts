/** Holds the two kernels for codebooks to a plain search in f64. */
import assert from "node:assert/strict";
import { range, sumOf } from "../../base/array.ts";
import { Random } from "../../base/random.ts";
import { downloadAll, uploadAll } from "../../kernels/transfer.ts";
import { testOnBackends } from "../support/backends.ts";
import { assertNear } from "../support/numbers.ts";

const CASES = [{ length: 8, evenSigns: true }, { length: 4, evenSigns: true }, { length: 4, evenSigns: false }];
const COUNT = 40;

function randomArray(name, shape, transform = (x) => x) {
  return { data: new Random(0, name).normals(shape.reduce((a, b) => a * b)).map(transform), shape };
}

const positive = (x) => 0.2 + Math.abs(x);

/** The signed levels that are nearest to a run of eight values. */
function nearestLevels(values, importance, scale, { data, shape: [count, length] }, evenSigns) {
  const signs = values.map((value) => value < 0 ? -1 : 1);
  const products = values.map((value, i) => importance[i] * Math.abs(value));
  if (evenSigns && signs.reduce((a, b) => a * b) < 0) signs[products.indexOf(Math.min(...products))] *= -1;
  return range(8 / length).flatMap((piece) => {
    const start = piece * length;
    const candidates = range(count).map((c) => range(length).map((i) => signs[start + i] * data[c * length + i]));
    const losses = candidates.map((levels) =>
      sumOf(range(length), (i) => importance[start + i] * (values[start + i] - scale * levels[i]) ** 2)
    );
    return candidates[losses.indexOf(Math.min(...losses))];
  });
}

testOnBackends("each group gets the trial scale under which its codewords lose least", async (backend) => {
  const rows = 37;
  const width = 96;
  for (const [i, { length, evenSigns }] of CASES.entries()) {
    const groupSize = i === 0 ? 16 : 32;
    const arrays = {
      weight: randomArray("weight", [rows, width]),
      importance: randomArray("importance", [width], positive),
      scales: randomArray("scales", [rows * width / groupSize, 8], positive),
      codewords: randomArray("codewords", [COUNT, length], positive),
    };
    const lossOf = (group, scale) =>
      sumOf(range(groupSize / 8), (run) => {
        const start = group * groupSize + 8 * run;
        const values = [...arrays.weight.data.subarray(start, start + 8)];
        const importance = arrays.importance.data.subarray(start % width);
        const levels = nearestLevels(values, importance, scale, arrays.codewords, evenSigns);
        return sumOf(range(8), (i) => importance[i] * (values[i] - scale * levels[i]) ** 2);
      });
    using tensors = uploadAll(backend, arrays);
    using chosen = await backend.fitCodewords({ ...tensors, evenSigns });
    for (const [group, scale] of (await backend.download(chosen)).data.entries()) {
      const trials = [...arrays.scales.data.subarray(8 * group, 8 * group + 8)];
      assert(trials.includes(scale));
      assert(lossOf(group, scale) <= 1.0001 * Math.min(...trials.map((trial) => lossOf(group, trial))));
    }
  }
}, { lowLimits: true, avoidRecompiles: true });

testOnBackends("runs are rounded to their nearest codewords, with and without error feedback", async (backend) => {
  const columns = 72;
  const outputs = 70;
  for (const { length, evenSigns } of CASES) {
    const byRun = randomArray("scales", [columns / 8, outputs], positive).data;
    const scaleAt = (column, output) => byRun[(column >> 3) * outputs + output];
    const arrays = {
      targets: randomArray("targets", [columns, outputs]),
      weights: randomArray("weights", [columns, outputs]),
      scales: randomArray("unused", [columns, outputs], (_, i) => scaleAt(Math.floor(i / outputs), i % outputs)),
      importance: randomArray("importance", [columns], positive),
      codewords: randomArray("codewords", [COUNT, length], positive),
    };
    for (const feedback of [undefined, randomArray("feedback", [columns, columns], (x) => 0.05 * x)]) {
      const levels = new Float32Array(columns * outputs);
      const errors = new Float64Array(columns * outputs);
      for (const output of range(outputs)) {
        const at = (column) => column * outputs + output;
        for (let start = 0; start < columns; start += 8) {
          const values = range(8).map((i) => {
            const j = start + i;
            const fed = feedback ? sumOf(range(j), (k) => feedback.data[j * columns + k] * errors[at(k)]) : 0;
            const value = arrays.targets.data[at(j)] + fed;
            errors[at(j)] = arrays.weights.data[at(j)] - value;
            return value;
          });
          const scale = scaleAt(start, output);
          const importance = arrays.importance.data.subarray(start);
          for (const [i, level] of nearestLevels(values, importance, scale, arrays.codewords, evenSigns).entries()) {
            levels[at(start + i)] = level;
            errors[at(start + i)] = arrays.weights.data[at(start + i)] - level * scale;
          }
        }
      }
      using tensors = uploadAll(backend, feedback ? { ...arrays, feedback } : arrays);
      using rounded = await backend.roundCodewords({ ...tensors, evenSigns });
      const found = await downloadAll(backend, rounded);
      assertNear(found.levels.data, levels, 0, "levels");
      assertNear(found.errors.data, errors, 1e-5, "errors");
    }
  }
}, { lowLimits: true, avoidRecompiles: true });
