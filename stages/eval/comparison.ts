/** The steps that score a model from outside the store, such as a GGUF file, against the user's model at each token. */
import { join } from "node:path";
import { type NdArray, range, rowsOf, spans, stackRows } from "../../base/array.ts";
import { nonFiniteError } from "../../base/errors.ts";
import { SafetensorsFile, SafetensorsWriter } from "../../formats/safetensors.ts";
import type { Backend } from "../../kernels/backend.ts";
import { adopt, compute } from "../../kernels/transfer.ts";
import type { Model } from "../../models/decoder.ts";
import { headPieces, pieceLogits } from "../../models/head.ts";
import type { Network } from "../../models/network.ts";
import type { Step } from "../../workflow/graph.ts";
import type { Artifact, Workspace } from "../../workflow/store.ts";
import { writeArrays } from "../arrays.ts";
import { roomFor } from "../footprint.ts";
import { comparisonKey, type KeyedFile, referenceKey } from "../keys.ts";
import type { Run, Text } from "../run.ts";
import { agreementByToken, comparePiece, RunningAgreement } from "./agreement.ts";
import { logNormalizers } from "./log_normalizers.ts";
import { denseNetwork } from "./networks.ts";
import { headShareOf, lossesOf, runToHead } from "./window_scores.ts";

/**
 * The windows of about this many tokens go through a model together, so that its weights are decoded once for all of
 * them. Each such group is stored in a file, whose name follows from this number.
 */
const TOKENS_PER_GROUP = 32_768;

/** A model with a forward pass of its own, such as an ONNX graph. It has the vocabulary of the user's model. */
export interface OpaqueModel {
  /** Gives the logits `[tokens, vocabulary]` of one window. */
  logits(tokens: Int32Array): NdArray;
}

/** A model that is compared with the user's. */
export interface ComparedModel extends KeyedFile {
  readonly name: string;
  /** Its vocabulary may lack ids at the end of the user's model's. Both softmaxes then leave those out. */
  open(): Promise<(Network | OpaqueModel) & Disposable>;
}

/** The stored scores of some windows. A `referenceStep` has only `losses`. */
interface TokenScores {
  /** `[windows, length − 1]`: the negative log-probability of each token after the first. */
  readonly losses: NdArray;
  /** `[windows, length]`: KL(dense ‖ compared) at each position. */
  readonly kl: NdArray;
  /** `[windows, length]`: 1 where both models predict the same most likely token, and otherwise 0. */
  readonly top1: NdArray;
}

/** Some windows that are scored together. */
interface Group {
  readonly file: string;
  readonly tokens: NdArray<Int32Array>;
}

/** What the work on one group needs besides its models. */
interface GroupWork {
  readonly tokens: NdArray<Int32Array>;
  readonly scratch: string;
  /** Is called with each share of the group's work that gets done. */
  onProgress(share: number): void;
}

/** Plans the user's model's pass over a text. It stores each token's loss, and the head's input at that token. */
export function referenceStep(run: Run, text: Text): Step<null> {
  return {
    ...referenceKey(run, text.hash),
    async build(work): Promise<null> {
      await forEachGroup(
        run,
        work,
        text,
        "dense",
        (file, group) => work.write(file, (path) => writeReference(run, group, path)),
      );
      return null;
    },
  };
}

/** Plans the scores of a model on a text. `reference` is that text's `referenceStep`. */
export function comparisonStep(run: Run, text: Text, reference: Step, compared: ComparedModel): Step<null> {
  return {
    ...comparisonKey(run, text.hash, reference, compared),
    async build(work, input): Promise<null> {
      using other = await compared.open();
      await forEachGroup(run, work, text, compared.name, async (file, group) => {
        using dense = await SafetensorsFile.open(join(input(reference).path, file));
        const scores = "logits" in other
          ? await compareOpaqueModel(run, group, dense, other)
          : await compareNetwork(run, group, dense, other);
        if (!scores.kl.data.every(Number.isFinite)) throw nonFiniteError(`the head of ${compared.name}`);
        await writeArrays(work, file, { ...scores });
      });
      return null;
    },
  };
}

/** Reads one of the stored scores from the result of either step, as an array for each window. */
export async function readTokenScores(
  artifact: Artifact,
  text: Text,
  score: keyof TokenScores,
): Promise<Float32Array[]> {
  const windows: Float32Array[] = [];
  for (const { file } of groupsOf(text)) {
    using stored = await SafetensorsFile.open(join(artifact.path, file));
    const values = await stored.readF32(score);
    for (const window of range(values.shape[0])) windows.push(rowsOf(values, window, window + 1).data);
  }
  return windows;
}

function groupsOf({ tokens }: Text): Group[] {
  const [windowCount, windowLength] = tokens.shape;
  return spans(windowCount, Math.ceil(TOKENS_PER_GROUP / windowLength)).map(([start, end]) => ({
    file: `windows-${String(start).padStart(5, "0")}.safetensors`,
    tokens: rowsOf(tokens, start, end),
  }));
}

/** Calls `writeFile` for each group whose file an interrupted run has not left, and shows the progress. */
async function forEachGroup(
  run: Run,
  work: Workspace,
  text: Text,
  modelName: string,
  writeFile: (file: string, group: GroupWork) => Promise<void>,
): Promise<void> {
  const [windowCount] = text.tokens.shape;
  const pending = groupsOf(text).filter(({ file }) => !work.has(file));
  const done = pending.reduce((count, { tokens }) => count - tokens.shape[0], windowCount);
  using progress = run.reporter.progress(`compare ${text.name}, ${modelName}`, windowCount, { done });
  for (const { file, tokens } of pending) {
    const onProgress = (share: number): void => progress.advance(share * tokens.shape[0]);
    await writeFile(file, { tokens, scratch: work.scratch, onProgress });
  }
}

/** Writes a group's `losses`, and the head's inputs as `hidden` `[windows, length, hidden]`, one window at a time. */
async function writeReference(run: Run, { tokens, scratch, onProgress }: GroupWork, path: string): Promise<void> {
  const { backend, model } = run;
  const [windowCount, windowLength] = tokens.shape;
  const headShare = headShareOf(model.decoder);
  using pass = await runToHead(backend, denseNetwork(run), tokens, {
    scratch,
    room: roomFor("eval", run),
    onProgress: (share) => onProgress((1 - headShare) * share),
  });
  const normalizers = await logNormalizers(backend, model, pass.headInputs, (share) => onProgress(headShare * share));
  const losses = lossesOf(normalizers, pass.targetLogits);
  if (!losses.data.every(Number.isFinite)) throw nonFiniteError("the head");
  await using writer = await SafetensorsWriter.create(path, {
    losses: { dtype: "F32", shape: losses.shape },
    hidden: { dtype: "F32", shape: [windowCount, windowLength, model.decoder.hidden] },
  });
  await writer.append("losses", losses);
  for (const window of range(windowCount)) {
    using input = await pass.headInputs.get(window);
    const { data, shape } = await backend.view(input.tensor);
    await writer.append("hidden", { data, shape: [1, ...shape] });
  }
  await writer.finish();
}

/** Reads the dense model's input to its head, `[length, hidden]`, for one window of a group. */
async function denseHeadInput(dense: SafetensorsFile, window: number): Promise<NdArray> {
  const { data, shape } = await dense.readF32("hidden", [window, window + 1]);
  return { data, shape: shape.slice(1) };
}

async function compareNetwork(
  run: Run,
  { tokens, scratch, onProgress }: GroupWork,
  dense: SafetensorsFile,
  network: Network,
): Promise<TokenScores> {
  const { backend } = run;
  const { decoder } = network.model;
  // Both models' heads are computed.
  const headShare = 2 * headShareOf(decoder) / (1 + headShareOf(decoder));
  using pass = await runToHead(backend, network, tokens, {
    scratch,
    room: roomFor("eval", run),
    onProgress: (share) => onProgress((1 - headShare) * share),
  });
  const { headInputs, spool } = pass;
  for (const window of range(headInputs.count)) {
    await spool.put("dense", window, adopt(backend, await denseHeadInput(dense, window)));
  }
  const denseModel = { ...run.model, decoder: { ...run.model.decoder, vocabulary: decoder.vocabulary } };
  const agreements = await agreementByToken(
    backend,
    { model: denseModel, headInputs: { count: headInputs.count, get: (window) => spool.get("dense", window) } },
    { model: network.model, headInputs },
    (share) => onProgress(headShare * share),
  );
  return tokenScoresOf(agreements, pass.targetLogits);
}

async function compareOpaqueModel(
  { backend, model }: Run,
  { tokens, onProgress }: GroupWork,
  dense: SafetensorsFile,
  other: OpaqueModel,
): Promise<TokenScores> {
  const [windowCount] = tokens.shape;
  const { vocabulary } = model.decoder;
  const agreements: RunningAgreement[] = [];
  const targetLogits: Float32Array[] = [];
  for (const window of range(windowCount)) {
    const ids = rowsOf(tokens, window, window + 1).data;
    const logits = other.logits(ids);
    agreements.push(await compareWithLogits(backend, model, await denseHeadInput(dense, window), logits));
    targetLogits.push(Float32Array.from(ids.subarray(1), (nextId, t) => logits.data[t * vocabulary + nextId]));
    onProgress(1 / windowCount);
  }
  return tokenScoresOf(agreements, targetLogits);
}

/** Compares what a model's head makes of its input with another model's `logits` `[tokens, vocabulary]`. */
async function compareWithLogits(
  backend: Backend,
  model: Model,
  headInput: NdArray,
  logits: NdArray,
): Promise<RunningAgreement> {
  const [tokenCount, vocabulary] = logits.shape;
  const agreement = new RunningAgreement(tokenCount);
  using hidden = adopt(backend, headInput);
  for await (const piece of headPieces(backend, model)) {
    const { start, end } = piece;
    const rows = range(tokenCount).map((t) => logits.data.subarray(t * vocabulary + start, t * vocabulary + end));
    const { statistics } = await compute(backend, (graph, put) => (
      { statistics: comparePiece(graph, pieceLogits(graph, hidden, piece), put(stackRows(rows, end - start))) }
    ));
    agreement.addPiece(statistics, start);
  }
  return agreement;
}

function tokenScoresOf(agreements: readonly RunningAgreement[], targetLogits: readonly Float32Array[]): TokenScores {
  const normalizers = agreements.map((agreement) => agreement.otherLogNormalizers());
  const windowLength = normalizers[0].length;
  return {
    losses: lossesOf(normalizers, targetLogits),
    kl: stackRows(agreements.map((agreement) => agreement.kl()), windowLength),
    top1: stackRows(agreements.map((agreement) => agreement.top1()), windowLength),
  };
}
