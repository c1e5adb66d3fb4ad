// A cache's values, and the hits that are served without a call to the core.
//
// The core lends an entry with a permit, and keeps a board in shared memory that shows whether the
// permit still stands. `admits` is the check of `Board::upholds` in core/src/ledger/board.rs. It
// can only say yes: whatever it doubts goes to the core.

import { count } from "./arguments.js";
import { latestPossibleTime } from "./clock.js";
import { type Handle, native, type Options } from "./native.js";
import { copyOf, isolate } from "./values.js";

const TICK = 0;
const LAPSE = 1;
/** The eviction policy counts no more uses of an entry than this between two stores. */
const MAX_USES = 3;
const NOWHERE: readonly number[] = [];

/** The entries that have a permit, by whatever their callers know them as. */
export type Index = Map<unknown, Entry>;

export class Entry {
  /** The board's tick when its permit was last seen to stand. */
  tick = Number.NaN;
  /** The end of its lifespan or of the lease, as of that tick. */
  deadline = -Infinity;
  expires = Number.NaN;
  places = NOWHERE;
  /** Rises by one for each use that is reported, up to the store's ceiling. */
  uses = 0;
  index: Index | undefined = undefined;
  alias: unknown = undefined;

  constructor(
    readonly slot: number,
    /** As predicates and the weigher see it. */
    readonly key: string,
    readonly value: unknown,
    readonly isShared: boolean,
    readonly weight: number,
  ) {}

  /** The value, for one reader. */
  read(): unknown {
    return this.isShared ? this.value : copyOf(this.value);
  }
}

export interface StoreOptions extends Options {
  copy: boolean;
  verify: number;
  weigher: ((key: string, value: unknown) => number) | undefined;
  clock: Handle<"Clock"> | undefined;
  feeds: Handle<"Feed">[];
}

export class Store {
  readonly handle: Handle<"Store">;
  readonly byKey: Index = new Map();
  /** Those that the core did not see. */
  hits = 0;
  readonly name: string;
  readonly copies: boolean;

  readonly #options: StoreOptions;
  readonly #verify: number;
  readonly #board: Float64Array;
  readonly #boardHalves: Int32Array;
  // In each of these, word 0 counts the rest.
  readonly #permit: Float64Array;
  readonly #touched: Float64Array;
  readonly #released: Float64Array;

  /** What the core holds claims on: entries, and the callbacks of those who wait for a load. */
  readonly #slots: (Entry | (() => void) | undefined)[] = [];
  readonly #vacant: number[] = [];
  #tick = Number.NaN;
  #lapse = Number.NaN;
  #usesCeiling = 0;

  constructor(options: StoreOptions) {
    const opened = native.open(options, options.clock, options.feeds);
    this.handle = opened.store;
    this.name = options.name;
    this.copies = options.copy;
    this.#options = options;
    this.#verify = options.verify;
    this.#board = new Float64Array(opened.board);
    this.#boardHalves = new Int32Array(opened.board);
    this.#permit = new Float64Array(opened.permit);
    this.#touched = new Float64Array(opened.touched);
    this.#released = new Float64Array(opened.released);
  }

  /** Draws whether a read-through call is audited if it hits. */
  picksForAudit(): boolean {
    return this.#verify !== 0 && Math.random() < this.#verify;
  }

  /** Whether an entry's permit stands, in which case this counts as a hit. */
  admits(entry: Entry): boolean {
    if (this.#board[TICK] !== entry.tick && !this.#recheck(entry)) return false;
    if (entry.deadline !== Infinity && this.#now() >= entry.deadline) return false;
    if (entry.uses < this.#usesCeiling) this.#touch(entry);
    this.hits++;
    return true;
  }

  /** Something has changed. True if it is nothing that the entry watches. */
  #recheck(entry: Entry): boolean {
    const board = this.#board;
    if (board[TICK] !== this.#tick) {
      this.#tick = this.#acquire(TICK);
      this.#lapse = this.#acquire(LAPSE);
    }
    const { places, tick } = entry;
    for (let position = 0; position < places.length; position++) {
      if ((board[places[position] as number] as number) > tick) return false;
    }
    entry.tick = this.#tick;
    entry.deadline = Math.min(entry.expires, this.#lapse);
    return true;
  }

  /** Reads a word, and makes sure that later reads see all that a feed wrote before it. */
  #acquire(place: number): number {
    const word = this.#board[place] as number;
    Atomics.load(this.#boardHalves, 2 * place);
    return word;
  }

  #now(): number {
    const { clock } = this.#options;
    return clock === undefined ? latestPossibleTime() : native.now(clock);
  }

  #touch(entry: Entry): void {
    entry.uses = Math.max(entry.uses, this.#usesCeiling - MAX_USES) + 1;
    const touched = this.#touched;
    const length = (touched[0] as number) + 1;
    touched[0] = length;
    touched[length] = entry.slot;
    if (length === touched.length - 1) this.flush();
  }

  /** The entry that the core has just served. If it came with a permit, it goes in `index`. */
  served(slot: number, index: Index, alias: unknown): Entry {
    const entry = this.entryIn(slot);
    const permit = this.#permit;
    const length = permit[0] as number;
    if (length === 0) return entry;
    permit[0] = 0;
    if (entry.index === undefined) {
      const places = new Array<number>(length - 2);
      for (let word = 3; word <= length; word++) places[word - 3] = (permit[word] as number) | 0;
      entry.places = places;
      entry.expires = permit[2] as number;
      entry.index = index;
      entry.alias = alias;
    }
    entry.tick = permit[1] as number;
    // The recheck sets the real deadline, unless a feed has already ended the permit.
    entry.deadline = -Infinity;
    this.#recheck(entry);
    entry.index.set(entry.alias, entry);
    return entry;
  }

  entryIn(slot: number): Entry {
    return this.#slots[slot] as Entry;
  }

  /** Puts a value in a slot, which the caller must hand to the core next. */
  hold(key: string, original: unknown): Entry {
    // Both can run the application's code, so they come first.
    const { copy, weigher } = this.#options;
    const weight = weigher ? count("a weight", weigher(key, original), 0) : 1;
    const { value, isShared } = copy ? isolate(original) : { value: original, isShared: true };
    const entry = new Entry(this.#vacancy(), key, value, isShared, weight);
    this.#slots[entry.slot] = entry;
    this.#usesCeiling += MAX_USES;
    return entry;
  }

  /** The same for a callback, which runs when the core releases the slot. */
  holdCallback(callback: () => void): number {
    const slot = this.#vacancy();
    this.#slots[slot] = callback;
    return slot;
  }

  #vacancy(): number {
    return this.#vacant.pop() ?? this.#slots.length;
  }

  /** Reports hits to the core, and empties the slots that it has released. */
  flush(): void {
    native.exchange(this.handle);
    this.tidy();
  }

  /** Empties the slots that the last call released. Memory depends on it, and no promise does. */
  tidy(): void {
    const released = this.#released;
    for (let length = released[0] as number; length > 0; length = released[0] as number) {
      released[0] = 0;
      for (let word = 1; word <= length; word++) this.#empty((released[word] as number) | 0);
      if (length === released.length - 1) native.exchange(this.handle);
    }
  }

  #empty(slot: number): void {
    const held = this.#slots[slot];
    this.#slots[slot] = undefined;
    this.#vacant.push(slot);
    if (typeof held === "function") held();
    else if (held?.index?.get(held.alias) === held) held?.index?.delete(held.alias);
  }
}
