import { range, toF32, toF64 } from "../../../base/array.ts";
import { addWeightPrior } from "../../../stages/gptq/weight_prior.ts";
import { testOnBackends } from "../../support/backends.ts";
import { assertNear, entry, flip, gaussian, plus, product, tabulate } from "../../support/matrices.ts";

testOnBackends(
  "the prior adds the weights' rows at one length, with a share of the Hessian's trace",
  async (backend) => {
    const width = 40;
    const tokens = gaussian(width, 100, 1);
    const hessian = product(tokens, flip(tokens));
    const random = gaussian(30, width, 2);
    // The rows' lengths differ widely, and the first row is zero.
    const rows = tabulate(30, width, (i, j) => entry(random, i, j) * i ** 2 / 1000);
    using tensor = backend.upload(toF32(hessian));
    using stacked = backend.upload(toF32(rows));
    await addWeightPrior(backend, tensor, [backend.rows(stacked, 0, 10), backend.rows(stacked, 10, 30)], 0.5, "f32");

    const lengths = range(30).map((i) => Math.hypot(...range(width).map((j) => entry(rows, i, j))) || 1);
    const unit = tabulate(30, width, (i, j) => entry(rows, i, j) / lengths[i]);
    const trace = range(width).reduce((sum, i) => sum + entry(hessian, i, i), 0);
    assertNear(toF64(await backend.download(tensor)), plus(hessian, product(flip(unit), unit), 0.5 * trace / 30), 1e-4);
  },
);
