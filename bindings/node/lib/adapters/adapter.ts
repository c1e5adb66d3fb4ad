// What the cache needs from a database library.

import type { Eventually } from "../steps.js";

/** `aborted`: COMMIT would roll back. `ended`: it was committed or rolled back by someone else. */
export type Health = "open" | "aborted" | "ended";

export interface Inspection {
  health: Health;
  /** The transaction's id, as a feed will give it. */
  sourceId?: string | undefined;
}

/** Answers questions about one transaction. This one knows nothing, and gives the safe answers. */
export class Probe {
  /** Whether it can see what becomes of the transaction and its savepoints. */
  readonly isTransparent: boolean = false;

  /** Whether it reads from one snapshot. Undefined if that cannot be asked at the moment. */
  isSnapshot(): Eventually<boolean | undefined> {
    return true;
  }

  /** Whether it has certainly not written. It never rejects. */
  async isUnwritten(): Promise<boolean> {
    return false;
  }

  /** The same, if that is known without waiting. */
  isUnwrittenNow(): boolean {
    return false;
  }

  /** The error that has aborted it, if any. */
  failure(): unknown {
    return undefined;
  }

  /** Just before a ROLLBACK: whether none of its work has been committed, for certain. */
  isUncommitted(): boolean {
    return false;
  }

  /** Its state just before the COMMIT. Unless `closely`, only what costs no round trip. */
  inspect(_closely: boolean): Eventually<Inspection> {
    return { health: "open" };
  }

  /** A put is being staged. */
  notePut(): void {}

  /** A nested block is beginning. The result is called if that block is rolled back. */
  noteSavepoint(): () => void {
    return () => {};
  }

  /** Whether the writes behind its puts were all kept, with no rollback that the cache missed. */
  keepsPuts(): boolean {
    return false;
  }

  /** The next statement that ends the transaction is the COMMIT. */
  expectCommit(): void {}

  /** Whether that COMMIT was answered with ROLLBACK. */
  answeredRollback(): boolean {
    return false;
  }

  /** Whether a COMMIT that failed with `error` has certainly not happened, and never will. */
  wasRefused(_error: unknown): boolean {
    return false;
  }

  close(): void {}
}

/** A transaction that has just begun. */
export interface Begun {
  /** What the body is given. */
  connection: unknown;
  probe: Probe;
  /** Whether the connection may already have been in a transaction. */
  joined: boolean;
  /** False if nothing enforces `readOnly`, and asking about writes is cheap. */
  trustsReadOnly: boolean;
  /** What the application can hang its own after-commit hooks on, if the library has that. */
  ended?: Promise<unknown> | undefined;
}

export type Work<T> = (given: T) => Eventually<unknown>;

/** Drives one transaction. */
export interface Adapter {
  /** Whether each transaction certainly gets a connection of its own. */
  readonly isPool: boolean;
  /** Whether the library sends the BEGIN, so that its moment is unknown. */
  readonly hidesBegin: boolean;
  /** Runs `work` in a transaction, and commits unless it throws. */
  transact(work: Work<Begun>, readOnly: boolean): Eventually<unknown>;
  /** The same in a savepoint. Once `isLive` is false, the connection may be someone else's. */
  savepoint(connection: unknown, work: Work<unknown>, isLive: () => boolean): Eventually<unknown>;
  /** Whether `transact` failed and left the connection in the transaction. */
  isLeftOpen?(): boolean;
}
