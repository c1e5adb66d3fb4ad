// The adapter for any library that runs a callback in a transaction.
//
// Under Knex and Drizzle it finds the driver's connection, and knows all that the driver's own
// adapter would. Under others it knows nothing, so their puts become invalidations.

import { TransactionError } from "../errors.js";
import { type Eventually, isThenable, run, type Steps, settled } from "../steps.js";
import { type Adapter, type Begun, Probe, type Work } from "./adapter.js";
import { isPgClient, isSqlite, load } from "./index.js";

export interface Library {
  transaction(callback: (connection: Library) => unknown): unknown;
  rollback?: unknown;
  /** Knex. */
  queryBuilder?: unknown;
  client?: { acquireConnection(): Promise<unknown> };
  parentTransaction?: unknown;
  executionPromise?: Promise<unknown>;
  /** Drizzle. */
  session?: { client?: unknown };
  nestedIndex?: number;
}

const ALREADY_OPEN =
  "this is already in a transaction, whose commit the cache would not see; " +
  "begin the outermost one with cache.transaction()";

function isKnex(library: Library | undefined): boolean {
  return typeof library === "function" && "queryBuilder" in library;
}

function isInTransaction(driver: unknown): boolean {
  if (isSqlite(driver)) return driver.inTransaction;
  return isPgClient(driver) && ["T", "E"].includes(driver.getTransactionStatus?.() ?? "");
}

export class LibraryAdapter implements Adapter {
  readonly isPool: boolean;
  readonly hidesBegin = true;
  #isLeftOpen = false;

  constructor(readonly library: Library) {
    const driver = library.session?.client;
    if (typeof library.rollback === "function" || isInTransaction(driver)) {
      throw new TransactionError(ALREADY_OPEN);
    }
    this.isPool = isKnex(library) || (driver instanceof Object && "totalCount" in driver);
  }

  transact(work: Work<Begun>, readOnly: boolean): Eventually<unknown> {
    let driver: unknown;
    const result = this.#within(this.library, (connection) => {
      driver = connection?.session?.client;
      return run(begin(connection, work, readOnly));
    });
    // In a transaction, better-sqlite3 makes a savepoint of another, and only its end shows that.
    this.#isLeftOpen = !isThenable(result) && isInTransaction(driver);
    if (this.#isLeftOpen) throw new TransactionError(ALREADY_OPEN);
    return result;
  }

  isLeftOpen(): boolean {
    return this.#isLeftOpen;
  }

  savepoint(connection: unknown, work: Work<unknown>): Eventually<unknown> {
    if (typeof (connection as Library).transaction !== "function") {
      throw new TransactionError("this connection has no transaction() method to nest with");
    }
    return this.#within(connection as Library, work);
  }

  #within(library: Library, work: Work<Library>): Eventually<unknown> {
    // Knex commits only if it is given a promise.
    if (isKnex(library)) return library.transaction(async (connection) => work(connection));
    return library.transaction((connection) => {
      const result = work(connection);
      // A library that takes only synchronous callbacks throws, and drops the promise.
      if (isThenable(result)) result.then(undefined, () => {});
      return result;
    });
  }
}

function* begin(
  connection: Library | undefined,
  work: Work<Begun>,
  readOnly: boolean,
): Steps<unknown> {
  // A wrapper can hide that it was given a transaction, and so has made only a savepoint.
  if (connection?.parentTransaction || connection?.nestedIndex) {
    throw new TransactionError(ALREADY_OPEN);
  }
  const driver = isKnex(connection)
    ? yield* settled(connection?.client?.acquireConnection())
    : connection?.session?.client;
  let probe = new Probe();
  if (isSqlite(driver)) {
    probe = new (load.sqlite().SqliteProbe)(driver);
  } else if (isPgClient(driver)) {
    if (readOnly) yield* settled(driver.query("SET TRANSACTION READ ONLY"));
    probe = load.pgProbe().probeFor(driver);
  }
  const ended = isKnex(connection) ? connection?.executionPromise : undefined;
  return yield* settled(work({ connection, probe, joined: false, trustsReadOnly: true, ended }));
}
