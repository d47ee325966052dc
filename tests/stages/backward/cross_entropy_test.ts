import { range, rowsOf } from "../../../base/array.ts";
import { mapValues } from "../../../base/records.ts";
import { crossEntropy } from "../../../stages/backward/cross_entropy.ts";
import { windowTensors } from "../../../stages/backward/pass.ts";
import { Spool } from "../../../workflow/spool.ts";
import { testOnBackends } from "../../support/backends.ts";
import { assertSlopes, dot } from "../../support/gradients.ts";
import { assertNear, gaussian } from "../../support/numbers.ts";
import { tempFolder } from "../../support/runs.ts";

testOnBackends("the loss and its gradient add up over pieces of the vocabulary, also under a cap", async (backend) => {
  const vocabulary = 4500;
  const hidden = gaussian("hidden", 3, 4);
  const targets = [7, 2100, 4499];
  const tensors = { "head.weight": gaussian("head", vocabulary, 4), "head.bias": gaussian("bias", vocabulary) };
  for (const logitCap of [undefined, 3]) {
    const model = {
      decoder: { vocabulary, logitCap },
      shapes: new Map(Object.entries(mapValues(tensors, ({ shape }) => shape))),
      read: (name, rows) => Promise.resolve(structuredClone(rowsOf(tensors[name], ...rows))),
    };
    const lossOf = (states) =>
      targets.reduce((sum, target, t) => {
        const logit = (id) => {
          const raw = dot(rowsOf(states, t, t + 1), rowsOf(tensors["head.weight"], id, id + 1)) +
            tensors["head.bias"].data[id];
          return logitCap ? logitCap * Math.tanh(raw / logitCap) : raw;
        };
        return sum + Math.log(range(vocabulary).reduce((total, id) => total + Math.exp(logit(id)), 0)) - logit(target);
      }, 0) / targets.length;
    using spool = new Spool(backend, tempFolder(), { device: Infinity, memory: 0 });
    const inputs = windowTensors(spool, "inputs");
    const gradients = windowTensors(spool, "gradients");
    await inputs.put(0, backend.upload(hidden));
    assertNear([await crossEntropy(backend, model, spool, [targets])(inputs, gradients)], [lossOf(hidden)], 1e-5);
    using gradient = await gradients.get(0);
    await assertSlopes(lossOf, hidden, await backend.download(gradient.tensor), `cap ${logitCap}`, { tolerance: 1e-4 });
  }
});
