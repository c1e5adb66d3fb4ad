// The transaction block and the loader that a call is made in.

import { AsyncLocalStorage } from "node:async_hooks";
import type { Block } from "./block.js";
import { TransactionError } from "./errors.js";
import type { Handle } from "./native.js";

/** Switching the storage off and on again costs about what it adds to this many awaits. */
const IDLE_AWAITS = 64;

export interface Load {
  readonly handle: Handle<"Reading">;
  /** The block that it reads in. */
  readonly block: Block | undefined;
  isRunning: boolean;
}

/** Work that starts inside a frame can outlive it, so the block or the load may be over. */
interface Frame {
  readonly block: Block | undefined;
  readonly load: Load | undefined;
  /** The load came through a handle, and reads in that transaction instead of `block`. */
  readonly isDetached: boolean;
}

export interface Context {
  /** The block that writes join. */
  readonly writing: Block | undefined;
  readonly reading: Block | undefined;
  readonly load: Load | undefined;
}

const PLAIN: Context = { writing: undefined, reading: undefined, load: undefined };

const storage = new AsyncLocalStorage<Frame>();
/** How many blocks and loads are under way. While there is none, the storage need not be read. */
let active = 0;
let idleAwaits = 0;
let hasUndoneBlock = false;

/** Whether the caller is outside every block and loader. */
export function isPlain(): boolean {
  return active === 0 || contextOf(undefined) === PLAIN;
}

/** The context of a call on a transaction's handle, or the ambient one without. */
export function contextOf(handle: Block | undefined): Context {
  if (handle?.isOpen === false) {
    throw new TransactionError("the transaction has ended; begin a new one");
  }
  const frame = active === 0 ? undefined : storage.getStore();
  const load = frame?.load?.isRunning ? frame.load : undefined;
  const writing = handle ?? frame?.block?.nearestOpen();
  if (writing === undefined && load === undefined) return PLAIN;
  const isDetached = handle === undefined && load !== undefined && frame?.isDetached;
  return { writing, reading: isDetached ? load.block?.nearestOpen() : writing, load };
}

/** Whether the caller began in a block that was undone, so that what it holds may never have been. */
export function isOrphaned(): boolean {
  return hasUndoneBlock && storage.getStore()?.block?.isInUndone() === true;
}

/** Runs a loader. `leave` must follow once the load is over. */
export function enterLoad<T>(load: Load, loader: () => T): T {
  const block = storage.getStore()?.block;
  return enter({ block, load, isDetached: load.block !== block?.nearestOpen() }, loader);
}

/** Runs a block's body. `leave` must follow once the block is over. */
export function enterBlock<T>(block: Block, body: () => T): T {
  return enter({ block, load: storage.getStore()?.load, isDetached: false }, body);
}

function enter<T>(frame: Frame, run: () => T): T {
  active++;
  idleAwaits = 0;
  return storage.run(frame, run);
}

export function leave(isUndoneBlock: boolean): void {
  active--;
  hasUndoneBlock ||= isUndoneBlock;
}

/** Before Node 24 an enabled storage slows every promise, so a run of hits switches it off. */
export function noteAwaitedHit(): void {
  if (active === 0 && idleAwaits <= IDLE_AWAITS && ++idleAwaits > IDLE_AWAITS && !hasUndoneBlock) {
    storage.disable();
  }
}
