/** The choice of types for a model that has only a config. */
import { tensorSources } from "../../models/families/layout.ts";
import { describeConfig } from "../../models/families/registry.ts";
import { TypeChooser } from "../../models/grids/served/tensor_types.ts";

export function modelOfConfig(config) {
  const { decoder, layout } = describeConfig(config);
  const shapes = new Map([...tensorSources(decoder, layout)].map(([name, { shape }]) => [name, shape]));
  return { decoder, dtype: "bf16", shapes };
}

export function chooserFor({ tensorTypes }, model, request = {}) {
  return new TypeChooser(tensorTypes, model, { pins: [], onlyTypes: null, mixesFourBitTypes: false, ...request });
}
