// Feeds, and waiting for them to catch up. Each runs on a thread of its own, outside the event loop.

import { setTimeout as sleep } from "node:timers/promises";
import { checkList, checkOptions, checkType, duration, optional } from "./arguments.js";
import { badType, outOfRange, warn, wrongType } from "./errors.js";
import { type Handle, native } from "./native.js";
import type { Store } from "./store.js";

const MIN_LAG_MS = 10;
const CONNECT_POLL_MS = 2;
const WARNING_POLL_MS = 250;
/** The longest that a wait holds a thread of libuv's pool, and so delays an exit. */
const SLICE_MS = 20;

let isPolling = false;

function emitWarnings(): void {
  for (const message of native.takeWarnings()) warn(message, "UNSTALE_FEED");
}

/** A source of other writers' changes, for any number of caches. It keeps no process alive. */
export abstract class Feed {
  readonly #handle: Handle<"Feed">;

  /** @internal */
  constructor(handle: Handle<"Feed">) {
    this.#handle = handle;
  }

  /** @internal */
  static handleOf(feed: unknown): Handle<"Feed"> {
    if (feed instanceof Feed) return feed.#handle;
    throw wrongType("feed must be a feed, such as await PostgresFeed.connect(...) gives", feed);
  }

  /** Whether its latest proof is recent enough for its caches to serve hits. */
  get healthy(): boolean {
    return native.feedIsHealthy(this.#handle);
  }

  /** Stops it for good. From now on its caches send every read to its loader. */
  close(): void {
    native.closeFeed(this.#handle);
  }
}

export interface PostgresFeedOptions {
  /** The tables to watch, each as `table` or `schema.table`. */
  tables: Iterable<string> & object;
  /** The oldest change that a hit may miss. The default is 1,000. */
  maxLagMs?: number | undefined;
  /** The publication to read, which is created or added to if need be. The default is `unstale`. */
  publication?: string | undefined;
  /** With `false`, a put is dropped by the log's echo of its own transaction. */
  skipOwn?: boolean | undefined;
}

/** @internal */
export const CONNECTED = Symbol();

/** Follows the write-ahead log of Postgres 13 or later, which needs `wal_level = logical`. */
export class PostgresFeed extends Feed {
  private constructor(proof: typeof CONNECTED, handle: Handle<"Feed">) {
    if (proof !== CONNECTED) throw badType("use await PostgresFeed.connect(url, { tables })");
    super(handle);
  }

  /**
   * Starts a feed. It rejects on what retrying cannot mend, such as a wrong password or a missing
   * table. If the server is down, the feed warns and keeps trying, and reads go to their loaders.
   */
  static async connect(url: string, options: PostgresFeedOptions): Promise<PostgresFeed> {
    checkType("the URL", url, "string");
    const given = checkOptions(options, ["tables", "maxLagMs", "publication", "skipOwn"]);
    checkList("tables", given.tables);
    const tables = [...given.tables];
    for (const name of tables) checkType("a table's name", name, "string");
    const maxLagMs = maxLag(given.maxLagMs);
    const connecting = native.connectPostgres({
      url,
      tables,
      maxLagMs,
      publication: optional("publication", given.publication, "string") ?? "unstale",
      skipOwn: optional("skipOwn", given.skipOwn, "boolean") ?? true,
    });
    return new PostgresFeed(CONNECTED, await connected(connecting));
  }
}

export interface RedisFeedOptions {
  /** The stream's key. The default is `unstale`. */
  stream?: string | undefined;
  /** The oldest change that a hit may miss. The default is 1,000. */
  maxLagMs?: number | undefined;
  /** With `true`, it also carries an `unstale relay`'s changes, and serves only on its proofs. */
  relay?: boolean | undefined;
  /** With `false`, a put is dropped by a relay's echo of its own transaction. */
  skipOwn?: boolean | undefined;
}

/** Carries invalidations between processes, over a Redis stream. Values never travel. */
export class RedisFeed extends Feed {
  private constructor(proof: typeof CONNECTED, handle: Handle<"Feed">) {
    if (proof !== CONNECTED) throw badType("use await RedisFeed.connect(url)");
    super(handle);
  }

  /**
   * Starts a feed. It rejects on what retrying cannot mend, such as a wrong password. If the server
   * is down, the feed warns and keeps trying, and reads go to their loaders.
   */
  static async connect(url: string, options: RedisFeedOptions = {}): Promise<RedisFeed> {
    checkType("the URL", url, "string");
    const given = checkOptions(options, ["stream", "maxLagMs", "relay", "skipOwn"]);
    const connecting = native.connectRedis({
      url,
      stream: optional("stream", given.stream, "string") ?? "unstale",
      maxLagMs: maxLag(given.maxLagMs),
      relay: optional("relay", given.relay, "boolean") ?? false,
      skipOwn: optional("skipOwn", given.skipOwn, "boolean") ?? true,
    });
    return new RedisFeed(CONNECTED, await connected(connecting));
  }
}

/** @internal */
export function maxLag(given: number | undefined): number {
  const maxLagMs = duration("maxLagMs", given) ?? 1000;
  if (maxLagMs < MIN_LAG_MS)
    throw outOfRange(`maxLagMs must be at least ${MIN_LAG_MS}, not ${maxLagMs}`);
  return maxLagMs;
}

/** @internal Polls, so that no thread ever calls into a worker that may have ended. */
export async function connected(connecting: Handle<"Connecting">): Promise<Handle<"Feed">> {
  if (!isPolling) setInterval(emitWarnings, WARNING_POLL_MS).unref();
  isPolling = true;
  for (;;) {
    const feed = native.connected(connecting);
    emitWarnings();
    if (feed !== null) return feed;
    await sleep(CONNECT_POLL_MS);
  }
}

/** The wait that each cache has in libuv's pool. Its callers of `sync` share it. */
const slices = new WeakMap<Store, Promise<void>>();

/** @internal */
export async function sync(store: Store, timeoutMs: number): Promise<void> {
  const barrier = native.barrier(store.handle);
  const deadline = native.now() + timeoutMs;
  while (!native.barrierIsDecided(barrier) && native.now() < deadline) {
    let slice = slices.get(store);
    if (slice === undefined) {
      const span = Math.min(SLICE_MS, deadline - native.now());
      slice = native.barrierWait(barrier, span).finally(() => slices.delete(store));
      slices.set(store, slice);
    }
    await slice;
  }
  store.flush();
  native.barrierOutcome(barrier);
}
