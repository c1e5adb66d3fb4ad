// Feeds of Debezium's change events.

import { isDate } from "node:util/types";
import { checkList, checkOptions, checkType, duration, optional } from "./arguments.js";
import { badType, FeedError, wrongType } from "./errors.js";
import { CONNECTED, connected, Feed, maxLag } from "./feed.js";
import { type EventOptions, type Handle, native } from "./native.js";

export interface DebeziumFeedOptions {
  /** For each table, its key columns in order, for events that come with no message key. */
  keys?: Readonly<Record<string, readonly string[]>> | undefined;
  /** How long after a change it is applied again. The default is 1,000. */
  settleMs?: number | undefined;
  /** With `false`, a put is dropped by the event of its own Postgres transaction. */
  skipOwn?: boolean | undefined;
}

export interface KafkaFeedOptions extends DebeziumFeedOptions {
  /** The topics to read. In a name, `*` stands for any text. */
  topics: Iterable<string> & object;
  /** The oldest published event that a hit may miss. The default is 5,000. */
  maxLagMs?: number | undefined;
  /** The connector's heartbeat topic. Hits stop when it has been quiet for `maxLagMs`. */
  heartbeatTopic?: string | undefined;
}

const EVENT_OPTIONS = ["keys", "settleMs", "skipOwn"] as const;

/**
 * Takes the Debezium events that the application's own consumer pushes to it. It cannot tell
 * whether that consumer is keeping up, so it bounds no staleness.
 */
export class DebeziumFeed extends Feed {
  readonly #input: Handle<"Debezium">;

  constructor(options?: DebeziumFeedOptions) {
    const input = native.startDebezium(eventOptions(checkOptions(options, EVENT_OPTIONS)));
    super(native.debeziumFeed(input));
    this.#input = input;
  }

  /**
   * Invalidates what one message changes. Its value and key are bytes, text or parsed JSON, and a
   * null value is a tombstone. If it cannot be read, its table is invalidated or the caches are
   * cleared, and then a `FeedError` says why.
   */
  apply(value: unknown, key?: unknown, topic?: string): void {
    let parts: [Uint8Array | undefined, Uint8Array | undefined];
    try {
      optional("the topic", topic, "string");
      parts = [encode(value), encode(key)];
    } catch (error) {
      this.gap();
      const cause = (error as Error).message;
      throw new FeedError(`cannot read a change event, so the cache was cleared: ${cause}`);
    }
    native.debeziumApply(this.#input, ...parts, topic);
  }

  /** Clears the caches, now and after `settleMs`. Call it when events may have been missed. */
  gap(): void {
    native.debeziumGap(this.#input);
  }
}

/** Reads Debezium's JSON events from every partition of some Kafka topics. */
export class KafkaFeed extends Feed {
  private constructor(proof: typeof CONNECTED, handle: Handle<"Feed">) {
    if (proof !== CONNECTED) throw badType("use await KafkaFeed.connect(brokers, { topics })");
    super(handle);
  }

  /**
   * Starts a feed. `brokers` is `host:port,host:port`, a list of those, or a `kafka://` or
   * `kafka+tls://` URL. It rejects on what retrying cannot mend, such as a wrong password. If the
   * brokers are down, the feed warns and keeps trying, and reads go to their loaders.
   */
  static async connect(
    brokers: string | readonly string[],
    options: KafkaFeedOptions,
  ): Promise<KafkaFeed> {
    const given = checkOptions(options, ["topics", "maxLagMs", "heartbeatTopic", ...EVENT_OPTIONS]);
    const connecting = native.connectKafka(
      typeof brokers === "string" ? brokers : names("brokers", brokers).join(),
      names("topics", given.topics),
      maxLag(given.maxLagMs ?? 5000),
      optional("heartbeatTopic", given.heartbeatTopic, "string"),
      eventOptions(given),
    );
    return new KafkaFeed(CONNECTED, await connected(connecting));
  }
}

function names(what: string, list: unknown): string[] {
  checkList(what, list);
  const all = [...list];
  for (const name of all) checkType(`each of ${what}`, name, "string");
  return all as string[];
}

function eventOptions({ keys = {}, settleMs, skipOwn }: DebeziumFeedOptions): EventOptions {
  if (typeof keys !== "object" || keys === null || Symbol.iterator in keys) {
    throw wrongType('keys must be an object such as { item: ["id"] }', keys);
  }
  return {
    keys: Object.entries(keys).map(([table, columns]) => [table, names(`keys.${table}`, columns)]),
    settleMs: duration("settleMs", settleMs) ?? 1000,
    skipOwn: optional("skipOwn", skipOwn, "boolean") ?? true,
  };
}

function encode(part: unknown): Uint8Array | undefined {
  if (part === null || part === undefined) return undefined;
  if (ArrayBuffer.isView(part)) return Buffer.from(part.buffer, part.byteOffset, part.byteLength);
  if (part instanceof ArrayBuffer) return Buffer.from(part);
  return Buffer.from(typeof part === "string" ? part : JSON.stringify(part, exactly));
}

/** A parser has rounded a number past 2^53, and a `Date` may be a day. Null widens to the table. */
function exactly(this: Record<string, unknown>, name: string, value: unknown): unknown {
  if (isDate(this[name])) return null;
  if (typeof value === "bigint")
    return Number.isSafeInteger(Number(value)) ? Number(value) : `${value}`;
  return typeof value === "number" && Math.abs(value) > Number.MAX_SAFE_INTEGER ? null : value;
}
