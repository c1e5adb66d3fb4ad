// Follows a transaction on a `pg` client by listening to the server's answers.
//
// That shows every COMMIT, ROLLBACK and failure, whoever sent the statement, at no round trip.

import type { EventEmitter } from "node:events";
import { type Inspection, Probe } from "./adapter.js";

export interface Client extends EventEmitter {
  query(query: string | object): Promise<{ command: string; rows: (string | null)[][] }>;
  /** Missing from `pg.native`. */
  connection?: EventEmitter;
  readyForQuery?: boolean;
  /** Missing from older versions. */
  getTransactionStatus?(): string | null;
}

const ID = "SELECT pg_catalog.txid_current_if_assigned()";
/** With the server's start time and the database, an id cannot be taken for another server's. */
const ID_AND_DATABASE =
  `${ID}, (extract(epoch FROM pg_catalog.pg_postmaster_start_time()) * 1000000)::bigint,` +
  " (SELECT oid::bigint FROM pg_catalog.pg_database WHERE datname = pg_catalog.current_database())," +
  " pg_catalog.current_database()";
/** The application's own type parsers must not see these rows. */
const AS_TEXT = { getTypeParser: () => (text: string) => text };
/** A lost connection, a shutdown, a system or internal error, and "statement completion unknown". */
const UNCLEAR_STATES = /^(08|57|58|XX|40003)/;

export function probeFor(client: Client): Probe {
  return client.connection ? new PgProbe(client, client.connection) : new Probe();
}

/** Whether the client is in a transaction, once its earlier statements are done. */
export async function isInTransaction(client: Client): Promise<boolean> {
  if (client.readyForQuery && client.getTransactionStatus?.() === "I") return false;
  let status: string | undefined;
  const note = (message: { status: string }) => {
    status = message.status;
  };
  client.connection?.on("readyForQuery", note);
  try {
    await client.query("");
  } finally {
    client.connection?.off("readyForQuery", note);
  }
  return status !== "I";
}

class PgProbe extends Probe {
  override readonly isTransparent = true;
  readonly #client: Client;
  readonly #wire: EventEmitter;
  #isAborted = false;
  #error: unknown;
  #isOver = false;
  #hasWritten = false;
  /** Rollbacks to savepoints, less those of nested blocks. */
  #strayRollbacks = 0;
  #answer: "unasked" | "awaited" | "COMMIT" | "ROLLBACK" | "refused" | "unclear" = "unasked";
  /** One question at a time, since `pg` warns of queued statements. */
  #asking: Promise<unknown> | undefined;

  readonly #listeners = {
    commandComplete: ({ text }: { text: string }) => {
      if (text !== "COMMIT" && text !== "ROLLBACK") return;
      if (this.#answer === "awaited") this.#answer = text;
      else if (text === "COMMIT") this.#isOver = true;
      else this.#strayRollbacks++;
    },
    errorMessage: (error: { code?: string }) => {
      if (!this.#isAborted) this.#error = error;
      this.#isAborted = true;
      const isUnclear = UNCLEAR_STATES.test(error.code ?? "XX");
      if (this.#answer === "awaited" && isUnclear) this.#answer = "unclear";
    },
    // The next statement then fails with the driver's own error, which says more.
    end: () => {
      this.#isAborted = false;
    },
    readyForQuery: ({ status }: { status: string }) => {
      if (status === "I" && this.#answer === "awaited" && this.#isAborted) this.#answer = "refused";
      this.#isAborted = status === "E";
      // From here the connection may serve someone else.
      if (status === "I") this.close();
    },
  };

  constructor(client: Client, wire: EventEmitter) {
    super();
    this.#client = client;
    this.#wire = wire;
    for (const [event, listener] of Object.entries(this.#listeners)) wire.on(event, listener);
  }

  override close(): void {
    this.#isOver = true;
    for (const [event, listener] of Object.entries(this.#listeners))
      this.#wire.off(event, listener);
  }

  override async isSnapshot(): Promise<boolean | undefined> {
    const [level] = (await this.#askIfIdle("SHOW transaction_isolation")) ?? [];
    return level ? !level.startsWith("read ") : undefined;
  }

  override async isUnwritten(): Promise<boolean> {
    const row = this.#hasWritten ? undefined : await this.#askIfIdle(ID).catch(() => undefined);
    this.#hasWritten ||= typeof row?.[0] === "string";
    // ROLLBACK AND CHAIN forgets the writes, and is answered like a rollback to a savepoint.
    return row?.[0] === null && !this.#isOver && this.#strayRollbacks === 0;
  }

  /** A statement behind a half-read cursor would wait for ever, so a busy client is not asked. */
  async #askIfIdle(sql: string): Promise<(string | null)[] | undefined> {
    while (this.#asking) await this.#asking;
    const isUsable = !this.#isOver && !this.#isAborted && this.#answer === "unasked";
    if (!isUsable || !this.#client.readyForQuery) return undefined;
    const row = this.#ask(sql);
    const done = () => {
      this.#asking = undefined;
    };
    this.#asking = row.then(done, done);
    return row;
  }

  async #ask(text: string): Promise<(string | null)[]> {
    return (await this.#client.query({ text, rowMode: "array", types: AS_TEXT })).rows[0] ?? [];
  }

  override failure(): unknown {
    return this.#isAborted || this.#answer === "ROLLBACK" ? this.#error : undefined;
  }

  override isUncommitted(): boolean {
    // A statement that is still running could be a COMMIT, unless the transaction has failed.
    const isQuiet = this.#client.readyForQuery === true || this.#isAborted;
    return isQuiet && !this.#isOver;
  }

  override async inspect(closely: boolean): Promise<Inspection> {
    let row: (string | null)[] = [];
    try {
      if (closely && !this.#isOver && !this.#isAborted) row = await this.#ask(ID_AND_DATABASE);
    } catch (error) {
      // 25P02: a statement that nobody awaited has failed meanwhile.
      if ((error as { code?: string }).code !== "25P02") throw error;
    }
    if (this.#isOver) return { health: "ended" };
    if (this.#isAborted) return { health: "aborted" };
    const [id, started, oid, name] = row;
    // The log carries 32-bit ids, and Debezium knows a database only by its name.
    const sourceId = id
      ? `postgres:${started}:${oid}:${BigInt(id) % 2n ** 32n}@${name}`
      : undefined;
    return { health: "open", sourceId };
  }

  override noteSavepoint(): () => void {
    return () => void this.#strayRollbacks--;
  }

  override keepsPuts(): boolean {
    return this.#strayRollbacks === 0;
  }

  override expectCommit(): void {
    this.#answer = "awaited";
  }

  override answeredRollback(): boolean {
    return this.#answer === "ROLLBACK";
  }

  override wasRefused(error: unknown): boolean {
    if (this.#answer !== "awaited")
      return this.#answer === "ROLLBACK" || this.#answer === "refused";
    // The server's error arrives before it says that it is idle.
    const { code, severity } = (error ?? {}) as { code?: string; severity?: string };
    return this.#isAborted && severity === "ERROR" && !UNCLEAR_STATES.test(code ?? "XX");
  }
}
