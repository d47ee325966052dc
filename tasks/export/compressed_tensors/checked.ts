/** Which kinds of checkpoint each consumer has been seen to take. tests/oracle/vllm/run.ts records that. */
import checked from "../../../data/checked_exports.json" with { type: "json" };

/** What one version of a program did. For each kind of checkpoint, it lists the values of `model_type` that passed. */
interface Check {
  readonly version: string;
  readonly kinds: Readonly<Record<string, readonly string[]>>;
}

/** Gives the version of the program with which a check passed for this kind of checkpoint and family, if it did. */
export function versionThat(check: keyof typeof checked, kind: string, modelType: string): string | undefined {
  const { version, kinds }: Check = checked[check];
  return kinds[kind]?.includes(modelType) ? version : undefined;
}
