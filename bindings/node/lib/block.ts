// A transaction of the core, or a savepoint in one, with the JavaScript that it refers to.

import type { Probe } from "./adapters/adapter.js";
import { announced } from "./announcement.js";
import { type Context, enterBlock, leave } from "./context.js";
import { Ending, type Handle, type Judge, type Kind, native, type Traits } from "./native.js";
import type { Store } from "./store.js";

/** What the blocks of one transaction share. */
export class Shared {
  isOpen = true;
  /** The caches that it has staged work for. */
  readonly stores = new Set<Store>();
  readonly predicates: ((slot: number) => boolean | undefined)[] = [];
  readonly judge: Judge = (number, slot) => this.predicates[number]?.(slot);
  /** Its connection, if that can be asked anything. */
  probe: Probe | undefined;

  constructor(
    /** Undefined until the connection has been asked. */
    public snapshot: boolean | undefined,
    /** The transaction that it began inside. Loaders can use that one's connection too. */
    readonly enclosing: Shared | undefined,
  ) {}
}

export class Block {
  /** What its body was given. */
  connection: unknown;
  #state: "open" | "kept" | "undone" = "open";
  #isAmbient = false;

  private constructor(
    readonly handle: Handle<"Block">,
    readonly shared: Shared,
    /** The ambient block when this one began. */
    readonly parent: Block | undefined,
    readonly isSavepoint: boolean,
  ) {}

  static begin(
    store: Store,
    { writing, reading, load }: Context,
    traits: Omit<Traits, "snapshot">,
    snapshot: boolean | undefined,
  ): Block {
    const assumed = { ...traits, snapshot: snapshot ?? true };
    const handle = native.begin(store.handle, assumed, reading?.handle, load?.handle);
    return new Block(handle, new Shared(snapshot, reading?.shared), writing, false);
  }

  /** Opens a savepoint. */
  nest(kind: Kind, parent: Block | undefined): Block {
    return new Block(native.nest(this.handle, kind), this.shared, parent, true);
  }

  get isOpen(): boolean {
    return this.#state === "open" && this.shared.isOpen;
  }

  /** Whether no later savepoint is open. */
  get isInnermost(): boolean {
    return native.isInnermost(this.handle);
  }

  get hasStaged(): boolean {
    return native.hasStaged(this.handle);
  }

  nearestOpen(): Block | undefined {
    let block: Block | undefined = this;
    while (block !== undefined && !block.isOpen) block = block.parent;
    return block;
  }

  /** Whether it, or a block between it and the nearest open one, ended without a commit. */
  isInUndone(): boolean {
    return !this.isOpen && (this.#state !== "kept" || this.parent?.isInUndone() === true);
  }

  /** Runs `body` with this as the ambient block. */
  run<T>(body: () => T): T {
    this.#isAmbient = true;
    return enterBlock(this, body);
  }

  /** On a bus it waits for the fence to go out: with a promise if it can, and else by blocking. */
  prepare(sourceId: string | undefined, canAwait: boolean): Promise<void> | undefined {
    const announcement = native.prepare(this.handle, sourceId);
    return announcement === null ? undefined : announced(announcement, canAwait);
  }

  /** `isKept` says whether the database kept its work, where `ending` does not. */
  end(ending: Ending, isKept = ending === Ending.commit): void {
    const { shared } = this;
    if (this.#state === "open") this.#state = isKept ? "kept" : "undone";
    if (this.#isAmbient) leave(!isKept);
    this.#isAmbient = false;
    if (!this.isSavepoint) shared.isOpen = false;
    for (const store of shared.stores) store.flush();
    try {
      native.end(this.handle, ending, shared.judge);
    } finally {
      for (const store of shared.stores) store.flush();
      // Stray work can keep a block alive for long.
      if (!this.isSavepoint) {
        shared.stores.clear();
        shared.predicates.length = 0;
      }
    }
  }

  /** Asks the connection for its isolation level. A question that fails gets the safe answer. */
  async learnIsolation(): Promise<void> {
    const snapshot = await Promise.resolve(this.shared.probe?.isSnapshot()).catch(() => undefined);
    if (snapshot === undefined || !this.shared.isOpen) return;
    this.shared.snapshot = snapshot;
    native.setSnapshot(this.handle, snapshot);
  }

  /** Whether no connection that a loader in it can use has written. */
  async isUnwritten(): Promise<boolean> {
    for (const probe of this.#probes()) {
      if (!(probe?.isUnwrittenNow() || (await probe?.isUnwritten()))) return false;
    }
    return true;
  }

  /** The same, as far as is known without waiting. */
  isUnwrittenNow(): boolean {
    return [...this.#probes()].every((probe) => probe?.isUnwrittenNow());
  }

  *#probes(): Generator<Probe | undefined> {
    for (let shared: Shared | undefined = this.shared; shared; shared = shared.enclosing) {
      yield shared.probe;
    }
  }
}
