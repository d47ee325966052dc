/**
 * Routes all windows at a block before any of them goes through its experts. The host must know the routing to schedule
 * the experts, and a GPU then reads it back once for the block, and not once for each window.
 */
import { range } from "../base/array.ts";
import type { Backend } from "../kernels/backend.ts";
import { bundle, type Tensor } from "../kernels/tensor.ts";
import { downloadAll, evaluate } from "../kernels/transfer.ts";
import type { Block } from "./block.ts";
import { sitesOf } from "./decoder.ts";
import { BlockPass, type State } from "./forward.ts";
import { expertsIn } from "./sites.ts";

/** Gives the block that a window is to go through, which holds that window's routing until this is disposed. */
export type RoutedWindows = ((window: number) => Block) & Disposable;

/**
 * Lends a window until `loans` are disposed: either its stream before the block, or its state at the site that feeds the
 * experts. From a stream, the branches before the experts are computed for the routing alone.
 */
export type LendWindow = (window: number, loans: DisposableStack) => Promise<Tensor | State>;

/** Does what `routeWindows` does if the block has experts and read-backs are slow, and otherwise nothing. */
export async function routeAhead(
  backend: Backend,
  block: Block,
  count: number,
  lend: LendWindow,
): Promise<RoutedWindows> {
  const hasExperts = expertsIn(sitesOf(block.decoder, block.layer)) !== undefined;
  if (hasExperts && backend.capabilities.slowReadBacks) return await routeWindows(backend, block, count, lend);
  return Object.assign(() => block, { [Symbol.dispose]: () => {} });
}

/** Chooses the experts of each of `count` windows, and reads all those choices back at once. */
export async function routeWindows(
  backend: Backend,
  block: Block,
  count: number,
  lend: LendWindow,
): Promise<RoutedWindows> {
  const site = expertsIn(sitesOf(block.decoder, block.layer))!;
  using resources = new DisposableStack();
  const onDevice = resources.use(bundle<string>({}));
  for (const window of range(count)) {
    using loans = new DisposableStack();
    const lent = await lend(window, loans);
    onDevice[window] = await evaluate(backend, (graph) => {
      const pass = new BlockPass(graph, block);
      return pass.routing(site, "input" in lent ? lent : pass.runTo(site, lent)).chosen;
    });
  }
  const onHost = await downloadAll<string>(backend, onDevice);
  const owned = resources.move();
  return Object.assign(
    (window: number): Block => ({ ...block, chosenExperts: { onDevice: onDevice[window], onHost: onHost[window] } }),
    { [Symbol.dispose]: () => owned.dispose() },
  );
}
