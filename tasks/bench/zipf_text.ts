import { Random } from "../../base/random.ts";
import type { Text } from "../../stages/run.ts";

/**
 * Returns seeded random windows that follow Zipf's law, as real text does: the token of rank r has a frequency
 * proportional to about 1 / r. The ranks are assigned to token ids at random.
 */
export function zipfText(vocabulary: number, windows: number, length: number): Text {
  const random = new Random(0, "zipf");
  const idsByRank = random.sample(vocabulary, vocabulary);
  const data = new Int32Array(windows * length).map(() => {
    const rank = Math.floor((vocabulary + 1) ** random.uniform());
    return idsByRank[rank - 1];
  });
  const name = `zipf-${vocabulary}-${windows}-${length}`;
  return { name, hash: name, textSha256: name, bos: false, tokens: { data, shape: [windows, length] } };
}
