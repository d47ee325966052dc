/** A grid that no source file knows: a table of uneven levels, under scales that are themselves quantized. */
import assert from "node:assert/strict";
import { range, rowsOf, toF32, toF64 } from "../../../base/array.ts";
import { bundle } from "../../../kernels/tensor.ts";
import { sliceOutputs } from "../../../models/grids/grid.ts";
import { loadQuantized } from "../../../models/load_block.ts";
import { factorHessian, gptq } from "../../../stages/gptq/gptq.ts";
import { refit } from "../../../stages/gptq/refit.ts";
import { TUNINGS } from "../../../stages/tuning.ts";
import { testOnBackends } from "../../support/backends.ts";
import { entry, flip, gaussian, norm, plus, product, tabulate } from "../../support/matrices.ts";

const LEVELS = [-6, -4, -3, -2, -1.5, -1, -0.5, 0, 0.5, 1, 1.5, 2, 3, 4, 6];
const [OUTPUTS, INPUTS, GROUP, STEPS] = [6, 160, 16, 7];

const scaleAt = ({ top, steps }, input, output) => top.data[output] * entry(steps, Math.floor(input / GROUP), output);
const nearest = (x) => range(LEVELS.length).reduce((a, b) => Math.abs(LEVELS[b] - x) < Math.abs(LEVELS[a] - x) ? b : a);

const table = {
  async fit(backend, tensor) {
    const { data, shape: [outputs] } = await backend.download(tensor);
    const peak = (output, start, end) => Math.max(...data.subarray(output * INPUTS).subarray(start, end).map(Math.abs));
    const top = toF32(tabulate(1, outputs, (_, output) => peak(output, 0, INPUTS) / 6 / STEPS));
    const stepsOf = (group, output) =>
      Math.ceil(peak(output, group * GROUP, (group + 1) * GROUP) / 6 / top.data[output]);
    return { top, steps: toF32(tabulate(INPUTS / GROUP, outputs, stepsOf)) };
  },
  async round(backend, tensor, scales) {
    const weight = await backend.download(tensor);
    const { data, shape } = tabulate(INPUTS, OUTPUTS, (i, o) => nearest(entry(weight, o, i) / scaleAt(scales, i, o)));
    return { grid: this, scales, codes: { data: Int8Array.from(data), shape } };
  },
  rounder: (backend, scales) => ({
    round: (columns, inputs) => table.roundColumns(backend, columns, inputs, scales),
    [Symbol.dispose]() {},
  }),
  async roundColumns(backend, columns, inputs, scales) {
    const [codes, errors, feedback] = await Array.fromAsync(
      [columns.targets, columns.weights, columns.feedback],
      (tensor) => backend.download(tensor),
    );
    inputs.forEach((input, j) => {
      for (const output of range(OUTPUTS)) {
        const [at, scale] = [j * OUTPUTS + output, scaleAt(scales, input, output)];
        const value = range(j).reduce(
          (sum, i) => sum + entry(feedback, j, i) * entry(errors, i, output),
          codes.data[at],
        );
        codes.data[at] = nearest(value / scale);
        errors.data[at] -= LEVELS[codes.data[at]] * scale;
      }
    });
    return bundle({ codes: backend.upload(codes), errors: backend.upload(errors) });
  },
  values(backend, { codes, scales }) {
    const values = tabulate(codes.shape[1], INPUTS, (o, i) => LEVELS[entry(codes, i, o)] * scaleAt(scales, i, o));
    return Promise.resolve(backend.upload(toF32(values)));
  },
};

testOnBackends("rounding, GPTQ, refit and the forward pass's weights work on a table of levels", async (backend) => {
  const x = plus(product(gaussian(300, 8, 1), gaussian(8, INPUTS, 2)), gaussian(300, INPUTS, 3), 0.5);
  const dense = plus(x, product(x, gaussian(INPUTS, INPUTS, 4)), 0.02);
  const weight = toF64(toF32(gaussian(OUTPUTS, INPUTS, 5)));
  const [hessian, drift] = [x, plus(dense, x, -1)].map((right) => backend.upload(toF32(product(flip(x), right))));
  using tensor = backend.upload(toF32(weight));
  const loaded = async (quantized) => {
    const site = { producer: { kind: "norm" }, linears: [{ name: "up" }] };
    using tensors = bundle(
      await loadQuantized(backend, site, { up: quantized }, { activations: { bits: 4, clip: 1 } }),
    );
    return toF64(await backend.download(tensors["up.weight"]));
  };
  const errorOf = async (quantized, target) =>
    norm(plus(product(x, flip(await loaded(quantized))), product(target, flip(weight)), -1));

  const plain = await table.round(backend, tensor, await table.fit(backend, tensor));
  using factored = await factorHessian(backend, hessian, 0.01);
  const compensated = await gptq(backend, tensor, table, factored);
  const moved = await refit(backend, { weight: tensor }, table, factored, { drift }, TUNINGS.first.refit);
  assert(await errorOf(compensated, x) < 0.5 * await errorOf(plain, x));
  assert(await errorOf(moved, dense) < 0.7 * await errorOf(compensated, dense));
  assert.deepEqual(await loaded(sliceOutputs(moved, 2, 5)), rowsOf(await loaded(moved), 2, 5));
});
