/**
 * llama.cpp and mlx-lm multiply the queries of latent attention by the transpose of the weight that gives the keys, so
 * their files hold that weight transposed, head by head. Its blocks then run along the outputs, whereas GPTQ rounds by
 * blocks along the inputs. If all weights in a square tile share their scale, the weight is on its grid either way.
 */
import { type NdArray, range, sizeOf } from "../../base/array.ts";
import { mapValues } from "../../base/records.ts";
import { repeated } from "../../kernels/gradients_shapes.ts";
import type { Graph, Operand } from "../../kernels/graph.ts";
import { evaluate } from "../../kernels/transfer.ts";
import { type Decoder, linearTensor, sitesByBlock, sitesOf } from "../decoder.ts";
import { attentionIn } from "../sites.ts";
import type { Grid, QuantizedWeight } from "./grid.ts";

/** A tile has no longer side than this. That rules out the types with a codebook, whose codes cannot be transposed. */
const LONGEST_TILE = 128;

/**
 * If the served files hold this tensor of a `Model` transposed, gives the side of its largest tile. The block of its
 * type must divide that.
 */
export function largestTile(decoder: Decoder, tensor: string): number | undefined {
  const { layer, site, linear, part } = linearTensor(decoder, tensor) ?? {};
  const attention = part === "weight" ? attentionIn(sitesOf(decoder, layer!))?.producer : undefined;
  if (!attention?.latent || linear !== attention.key) return undefined;
  let side = LONGEST_TILE;
  while (site!.width % side !== 0 || attention.latent.plainSize % side !== 0) side /= 2;
  return side;
}

/** The lengths of the rows that the served files have after transposing. */
export function transposedWidths(decoder: Decoder): number[] {
  return sitesByBlock(decoder).flatMap((sites) => attentionIn(sites)?.producer.latent?.plainSize ?? []);
}

/** Gives the `grid` with one scale for each tile of `side` × `side` weights. Its blocks must have that length. */
export function tiledGrid(grid: Grid, side: number): Grid {
  return {
    options: grid.options,
    bits: grid.bits,
    async fit(backend, weight) {
      using extremes = await evaluate(backend, (graph) => tileExtremes(graph, weight, side));
      return await grid.fit(backend, extremes);
    },
    async fitBlock(backend, block) {
      using extremes = await evaluate(backend, (graph) => tileExtremes(graph, block, side));
      return await grid.fitBlock!(backend, extremes, {});
    },
    scaleBits: grid.scaleBits.bind(grid),
    round: grid.round.bind(grid),
    rounder: grid.rounder.bind(grid),
    values: grid.values.bind(grid),
    pack: grid.pack.bind(grid),
  };
}

/** A matrix of the weight's shape, in which each row of a tile has the tile's least and greatest value in turn. */
function tileExtremes(graph: Graph, weight: Operand, side: number): Operand {
  const [outputs, inputs] = weight.shape;
  const tileRows = outputs / side;
  const extremes = (["min", "max"] as const).map((extreme) => {
    const ofColumns = graph.reduce(extreme, graph.reshape(weight, [tileRows, side, inputs]), 1);
    return graph.reduce(extreme, graph.reshape(ofColumns, [-1, 1, side]));
  });
  const rows = graph.reshape(repeated(graph, graph.concat(extremes, 2), 1, side / 2), [tileRows, 1, inputs]);
  return graph.reshape(repeated(graph, rows, 1, side), weight.shape);
}

/** Cuts the rows of a matrix into a matrix for each of the `heads`, and transposes each of those. */
export function transposeHeads({ data, shape: [rows, width] }: NdArray, heads: number): NdArray {
  const height = rows / heads;
  const transposed = new Float32Array(data.length);
  for (let row = 0; row < rows; row++) {
    const first = (row - row % height) * width + row % height;
    for (let column = 0; column < width; column++) transposed[first + column * height] = data[row * width + column];
  }
  return { data: transposed, shape: [heads * width, height] };
}

/** Takes a weight on a `tiledGrid`, and gives the codes and scales of each head's transposed matrix. */
export function transposedHeadsOf(
  { codes, scales }: QuantizedWeight,
  heads: number,
): Pick<QuantizedWeight, "codes" | "scales">[] {
  const [inputs, outputs] = codes.shape;
  const headSize = outputs / heads;
  /** Each row of `array` is for a run of inputs. Each row of the result is for as long a run of the head's outputs. */
  const ofHead = <Data extends Float32Array | Int8Array>(array: NdArray<Data>, head: number): NdArray<Data> => {
    const run = inputs / array.shape[0];
    const shape = [headSize / run, inputs];
    const data = array.data.slice(0, sizeOf(shape)) as Data;
    for (let output = 0; output < headSize; output++) {
      for (let input = 0; input < inputs; input++) {
        const value = array.data[Math.floor(input / run) * outputs + head * headSize + output];
        const place = Math.floor(output / run) * inputs + input;
        if (output % run === 0) data[place] = value;
        else if (data[place] !== value) throw new RangeError("Cannot transpose a weight whose scales differ in a tile");
      }
    }
    return { data, shape };
  };
  return range(heads).map((head) => ({
    codes: ofHead(codes, head),
    scales: mapValues(scales, (array) => ofHead(array, head)),
  }));
}
