/** Chooses the float type in an export's config. A consumer computes in that type, and casts the scales to it too. */
import type { Backend } from "../../../kernels/backend.ts";
import { evaluate } from "../../../kernels/transfer.ts";
import type { FloatType } from "../../../models/decoder.ts";
import { BlockPass } from "../../../models/forward.ts";
import { embed } from "../../../models/embedding.ts";
import { loadBlock } from "../../../models/load_block.ts";
import type { Network } from "../../../models/network.ts";
import { loadPositions } from "../../../models/positions.ts";
import { type PlannedRun, servedWeightsOf } from "../format.ts";
import { towerTensors } from "../towers.ts";

const LARGEST_F16 = 65504;

/** The tokens that are checked for overflow. The largest activations come at a text's first tokens and delimiters. */
const CHECKED_TOKENS = 256;

/** The type for an export's config, and what whoever loads it should know. */
export interface FloatTypeChoice {
  readonly dtype: FloatType;
  /** The type that vLLM must be told to compute in, if its own choice would round the scales. */
  readonly servedAs?: FloatType;
  readonly note?: string;
}

/**
 * Keeps the checkpoint's type, with one exception. bf16 would round f16 scales again, so a bf16 model with such scales
 * becomes f16, unless it is seen to overflow that type.
 */
export async function floatTypeOf(planned: PlannedRun, network: Network): Promise<FloatTypeChoice> {
  const { checkpoint, run, scores } = planned;
  const { dtype } = checkpoint;
  // The scales of a served format are exact in both 16-bit types.
  if (run.options.scales === "bf16" || servedWeightsOf(planned)) return { dtype };
  if (dtype !== "bf16") {
    const note = "The scales are exact in float16 and float32. Loading in bfloat16 would round them again.";
    // vLLM runs a float32 model in bfloat16 unless told otherwise.
    return { dtype, servedAs: dtype === "f32" ? "f16" : undefined, note };
  }
  const { data, shape } = scores[0].text.tokens;
  const fix = "Export with --scales bf16 for scales that bfloat16 holds exactly.";
  if (towerTensors(planned).length > 0) {
    return {
      dtype,
      note: `Towers may overflow float16, so this model stays bfloat16, which rounds its scales again. ${fix}`,
    };
  }
  const tokens = data.subarray(0, Math.min(CHECKED_TOKENS, shape[1]));
  if (await overflowsF16(run.backend, network, tokens)) {
    return { dtype, note: `This model overflows float16, so it stays bfloat16, which rounds its scales again. ${fix}` };
  }
  return {
    dtype: "f16",
    note:
      `The model was bfloat16 and is now float16, like its scales: an activation past ${LARGEST_F16} gives NaN. ${fix}`,
  };
}

async function overflowsF16(backend: Backend, network: Network, tokens: Int32Array): Promise<boolean> {
  const { model, scheme } = network;
  const { decoder } = model;
  using positions = loadPositions(backend, decoder, tokens.length);
  using streams = new DisposableStack();
  let stream = streams.use(await embed(backend, model, tokens));
  for (let layer = 0; layer < decoder.layers; layer++) {
    using weights = await loadBlock(backend, network, layer);
    using after = await backend.run((graph) => {
      const pass = new BlockPass(graph, { decoder, layer, weights, scheme, positions });
      const output = pass.run(stream);
      const inputs = Object.values(pass.seen.sites).flatMap(({ stream, bare, input }) => [stream, bare, input]);
      const activations = graph.concat([output, ...inputs, ...Object.values(pass.seen.outputs)], 1);
      return { output, squares: graph.reduce("max", graph.mul(activations, activations)) };
    });
    const squares = await backend.view(after.squares);
    if (squares.data.some((square) => square > LARGEST_F16 ** 2)) return true;
    stream = streams.use(await evaluate(backend, () => after.output));
  }
  return false;
}
