/** Wrappers that make every WebGPU device behave as some real driver does, until they are disposed. */
import { intercept } from "../support/runs.ts";

/**
 * Refuses every buffer of `bytes` or more, as wgpu does without Resizable BAR. The limits do not show it. The caller
 * gets an invalid buffer, and an error in the innermost scope for memory.
 */
export function refusingBuffersFrom(bytes) {
  const patches = new DisposableStack();
  const patch = (method, wrap) => patches.use(intercept(GPUDevice.prototype, method, wrap));
  const scopesByDevice = new Map();
  const scopesOf = (device) => scopesByDevice.getOrInsert(device, []);
  patch("pushErrorScope", (push) =>
    function (filter) {
      scopesOf(this).push({ filter });
      return push.call(this, filter);
    });
  patch("popErrorScope", (pop) =>
    function () {
      const { error } = scopesOf(this).pop() ?? {};
      return pop.call(this).then((own) => error ?? own);
    });
  patch("createBuffer", (create) =>
    function (descriptor) {
      if (descriptor.size < bytes) return create.call(this, descriptor);
      scopesOf(this).findLast(({ filter }) => filter === "out-of-memory").error = { message: "not enough memory left" };
      const invalid = create.call(this, { ...descriptor, size: 4 });
      invalid.destroy();
      return invalid;
    });
  return patches;
}

/** Drops each submission for which `shouldDrop` is true, and reports no error, as wgpu can on Metal. */
export function droppingSubmissions(shouldDrop) {
  return intercept(GPUQueue.prototype, "submit", (submit) =>
    function (commands) {
      return submit.call(this, shouldDrop() ? [] : commands);
    });
}

/** Makes the adapter pass for a real GPU with this name. */
export function posingAs(description) {
  return intercept(GPU.prototype, "requestAdapter", (request) =>
    async function (options) {
      const adapter = await request.call(this, options);
      return Object.defineProperty(adapter, "info", { value: { description, isFallbackAdapter: false } });
    });
}
