/** The pieces from which a mixer's file describes its branch. `models/sites.ts` completes them to a whole block. */

/** A linear layer `[outputs, width]`. Its tensors are `NAME.weight` and, if the checkpoint has one, `NAME.bias`. */
export interface Linear {
  /** The name must be unique in its block. */
  readonly name: string;
  readonly outputs: number;
}

/** RMSNorm or LayerNorm on the stream. Its tensors are `NAME.gain` and, for LayerNorm, `NAME.bias`. */
export interface Norm {
  readonly kind: "norm";
  readonly name: string;
  /** Whether the family has no norm here, so that the site is the stream itself. */
  readonly skipped?: true;
}

/** An activation `[tokens, width]` that linear layers read. They share its quantizer, its Hessian and any transform. */
export interface BasicSite<Source, Destination extends string> {
  /** The name must be unique in its block, and must not be one of `HEAD_PLACES`. */
  readonly name: string;
  readonly width: number;
  /** The operation that computes this activation. */
  readonly producer: Source;
  /** The quantized layers that read the activation. A site that feeds the stream has exactly one. */
  readonly linears: readonly Linear[];
  /** Routers and small gates. They read the activation before its quantizer, and their weights are not quantized. */
  readonly unquantized?: readonly Linear[];
  /** Whether the KV cache holds this activation, so that the KV quantizer rounds it after any transform. */
  readonly isCached?: true;
  /**
   * Where the outputs of the layers go. This is the kind of the mixer that reads them or, at the last site of a branch,
   * either "stream" or "experts" (whose output is then added to the stream).
   */
  readonly feeds: Destination;
  /**
   * Which transforms of this activation can be folded into the weights before it, or null if none can. `into` names the
   * norm or linear layer that absorbs the transform, and `transform` is the most general kind that it can absorb: a
   * `diagonal` scale, one `rotation` for all heads, or any matrix for each of the `heads`.
   */
  readonly folds: { readonly transform: "diagonal" | "rotation" | "heads"; readonly into: string } | null;
}

/** A residual branch with these mixers in it. Its first site is the output of a norm on the stream. */
export interface BranchOf<Mixer extends { readonly kind: string }> {
  readonly sites: readonly BasicSite<Norm | Mixer, Mixer["kind"] | "stream">[];
}

/** Describes a site that is the output of the norm `name`. A diagonal scale on it folds into that norm's gain. */
export function normOutput(name: string, width: number): Pick<BasicSite<Norm, never>, "width" | "producer" | "folds"> {
  return { width, producer: { kind: "norm", name }, folds: { transform: "diagonal", into: name } };
}
