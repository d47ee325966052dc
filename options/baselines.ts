export const baselineOptions = {};
export const BASELINE_DEFAULTS = {};
