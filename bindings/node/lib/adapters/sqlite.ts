// The adapter for better-sqlite3.

import { expose } from "../overlap.js";
import { type Eventually, isThenable, run, type Steps, settled } from "../steps.js";
import { type Adapter, type Begun, type Inspection, Probe, type Work } from "./adapter.js";
import { inTurn, savepoint, savepointName } from "./sql.js";

export interface Database {
  readonly inTransaction: boolean;
  exec(sql: string): unknown;
  prepare(sql: string): { pluck(): { get(): number | bigint } };
}

/** Gives nothing if SQLite cannot answer, since the cache must not fail the application. */
function ask(database: Database, sql: string): number | undefined {
  try {
    return Number(database.prepare(sql).pluck().get());
  } catch {
    return undefined;
  }
}

function attempt(database: Database, sql: string): boolean {
  try {
    database.exec(sql);
    return true;
  } catch {
    return false;
  }
}

const CHANGES = "SELECT total_changes()";
const SCHEMA = "PRAGMA schema_version";
/** A number that rollbacks undo, in a database that no other connection sees or locks. */
const PUT_COUNT = "PRAGMA temp.user_version";

export class SqliteProbe extends Probe {
  override readonly isTransparent = true;
  readonly #database: Database;
  readonly #changes: number | undefined;
  readonly #schema: number | undefined;
  /** A savepoint that lasts as long as the transaction does, and so shows whether it has. */
  readonly #marker = savepointName();
  /** What the count of puts should be, once there has been one. */
  #putCount: number | undefined;
  #hasLostPut = false;

  /** `schema` is the schema's version from before the BEGIN. Without it, no load is stored. */
  constructor(database: Database, schema?: number) {
    super();
    this.#database = database;
    this.#schema = schema;
    this.#changes = ask(database, CHANGES);
    database.exec(`SAVEPOINT ${this.#marker}`);
  }

  hasChangedRows(): boolean {
    // No statement can run beside a half-read iterator, whose writes are not counted yet.
    const changes = attempt(this.#database, "") ? ask(this.#database, CHANGES) : undefined;
    return changes === undefined || changes !== this.#changes;
  }

  override isUnwrittenNow(): boolean {
    const database = this.#database;
    if (this.#schema === undefined || !database.inTransaction) return false;
    return !this.hasChangedRows() && ask(database, SCHEMA) === this.#schema;
  }

  override isUncommitted(): boolean {
    return attempt(this.#database, `RELEASE SAVEPOINT ${this.#marker}`);
  }

  override inspect(): Inspection {
    try {
      this.#database.exec(`RELEASE SAVEPOINT ${this.#marker}`);
      return { health: "open" };
    } catch (error) {
      if (!(error as Error).message.includes("no such savepoint")) throw error;
      return { health: "ended" };
    }
  }

  // A rollback to the application's own savepoint shows only in that it turns the count back.
  override notePut(): void {
    const count = this.#checkPutCount();
    this.#putCount = ((count ?? 0) % 2 ** 30) + 1;
    this.#hasLostPut ||= !attempt(this.#database, `${PUT_COUNT} = ${this.#putCount}`);
  }

  #checkPutCount(): number | undefined {
    const count = ask(this.#database, PUT_COUNT);
    this.#hasLostPut ||= this.#putCount !== undefined && count !== this.#putCount;
    return count;
  }

  override noteSavepoint(): () => void {
    const count = this.#putCount;
    return () => {
      this.#putCount = count;
    };
  }

  override keepsPuts(): boolean {
    if (this.#putCount !== undefined) this.#checkPutCount();
    return !this.#hasLostPut;
  }

  /** A locked database or a deferred constraint leaves the transaction open, to be rolled back. */
  override wasRefused(error: unknown): boolean {
    const code = String((error as { code?: unknown } | undefined)?.code);
    return /^SQLITE_(BUSY|CONSTRAINT)/.test(code) && !this.#database.inTransaction;
  }
}

export class SqliteAdapter implements Adapter {
  readonly isPool = false;
  readonly hidesBegin = false;
  #isLeftOpen = false;

  constructor(readonly database: Database) {}

  transact(work: Work<Begun>): Eventually<unknown> {
    return run(inTurn(this.database, this.#steps(work)));
  }

  *#steps(work: Work<Begun>): Steps<void> {
    const { database } = this;
    const joined = database.inTransaction;
    // Read inside the transaction, this would fix its snapshot early, and its first write would
    // fail whenever another connection's had come between.
    const schema = joined ? undefined : ask(database, SCHEMA);
    if (!joined) database.exec("BEGIN");
    let conceal: (() => void) | undefined;
    try {
      const probe = new SqliteProbe(database, schema);
      const result = work({ connection: database, probe, joined, trustsReadOnly: false });
      if (isThenable(result)) conceal = expose(() => joined || probe.hasChangedRows());
      yield* settled(result);
      database.exec("COMMIT");
    } catch (error) {
      this.#isLeftOpen = database.inTransaction && !attempt(database, "ROLLBACK");
      throw error;
    } finally {
      conceal?.();
    }
  }

  savepoint(_: unknown, work: Work<unknown>, isLive: () => boolean): Eventually<unknown> {
    const { database } = this;
    return run(
      savepoint(
        (sql) => void database.exec(sql),
        () => work(database),
        isLive,
      ),
    );
  }

  isLeftOpen(): boolean {
    return this.#isLeftOpen;
  }
}
