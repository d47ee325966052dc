/** Two tests run presets on every family. They share the presets out here, so that no family runs one twice. */

/**
 * The presets whose suggested commands tests/tasks/advice/next_test.ts follows for the family at this place in
 * `FAMILIES`. There is one with activations in 4 bits, one with integer weights alone, and one for each served writer.
 */
export const presetsWithAdvice = (index) => ["default", "portable", "q4_k_m", index % 2 ? "nvfp4" : "fp8", "mlx4"];
