/** The type that a consumer computes in. It casts the scales to that type too. */
import type { Backend } from "../../../kernels/backend.ts";
import { evaluate } from "../../../kernels/transfer.ts";
import type { FloatType } from "../../../models/decoder.ts";
import { BlockPass } from "../../../models/forward.ts";
import { embed, loadBlock, loadPositions, type Network } from "../../../models/network.ts";
import type { PlannedRun } from "../format.ts";
import { towerTensors } from "../towers.ts";

const LARGEST_F16 = 65504;

/** Of the first scored window. The largest activations come with a text's first tokens and its first delimiters. */
const TOKENS = 256;

/** The type for an export's config, and what whoever loads it should know. */
export interface Typing {
  readonly dtype: FloatType;
  readonly note?: string;
}

/** The checkpoint's own type, unless that is bf16 and would round the scales while f16 is not seen to overflow. */
export async function floatTypeOf(subject: PlannedRun, network: Network): Promise<Typing> {
  const { checkpoint: { dtype }, run, scores } = subject;
  if (run.options.scales === "bf16") return { dtype };
  if (dtype !== "bf16") {
    return { dtype, note: "The scales are exact in float16 and float32. Loading in bfloat16 would round them again." };
  }
  const { data, shape } = scores[0].text.tokens;
  const fix = "Export with --scales bf16 for scales that bfloat16 holds exactly.";
  if (towerTensors(subject).length > 0) {
    return {
      dtype,
      note: `Towers may overflow float16, so this model stays bfloat16, which rounds its scales again. ${fix}`,
    };
  }
  if (await overflowsF16(run.backend, network, data.subarray(0, Math.min(TOKENS, shape[1])))) {
    return { dtype, note: `This model overflows float16, so it stays bfloat16, which rounds its scales again. ${fix}` };
  }
  return {
    dtype: "f16",
    note:
      `The model was bfloat16 and is now float16, like its scales: an activation past ${LARGEST_F16} gives NaN. ${fix}`,
  };
}

async function overflowsF16(backend: Backend, network: Network, tokens: Int32Array): Promise<boolean> {
  const { model, model: { decoder }, scheme } = network;
  using positions = loadPositions(backend, decoder, tokens.length);
  using streams = new DisposableStack();
  let stream = streams.use(await embed(backend, model, tokens));
  for (let layer = 0; layer < decoder.layers; layer++) {
    using weights = await loadBlock(backend, network, layer);
    using after = await backend.run((graph) => {
      const pass = new BlockPass(graph, { decoder, layer, weights, scheme, positions });
      const output = pass.run(stream);
      const sites = Object.values(pass.seen.sites).flatMap(({ stream, bare, input }) => [stream, bare, input]);
      const all = graph.concat([output, ...sites, ...Object.values(pass.seen.outputs)], 1);
      return { output, squares: graph.reduce("max", graph.mul(all, all)) };
    });
    if ((await backend.view(after.squares)).data.some((square) => square > LARGEST_F16 ** 2)) return true;
    stream = streams.use(await evaluate(backend, () => after.output));
  }
  return false;
}
