// `Cache.transaction`: ending the database's transaction and the cache's together.

import type { Adapter, Begun, Probe } from "./adapters/adapter.js";
import { adapterFor } from "./adapters/index.js";
import { Block, type Shared } from "./block.js";
import { type Context, contextOf } from "./context.js";
import { badType, TransactionError } from "./errors.js";
import { Ending, Kind } from "./native.js";
import { type Eventually, isThenable, run, type Steps, settled } from "./steps.js";
import type { Store } from "./store.js";
import { TransactionView } from "./transaction.js";
import type { TransactionOptions } from "./types.js";

const ABORTED =
  "a statement failed and the error was caught, which aborted the transaction, so it was " +
  "rolled back; to carry on after an error, run that statement in a nested transaction()";
const ENDED =
  "the connection committed or rolled back inside transaction(), so the cache's changes were " +
  "invalidated; let transaction() end it, by returning or throwing";
const LIBRARY_GAVE_UP = "the library's transaction ended before the body had succeeded";
const BROKEN_SAVEPOINT =
  "a nested transaction() could not be ended cleanly, so the transaction was rolled back; " +
  "await each nested transaction() before starting another or returning";

export interface Call {
  readonly store: Store;
  readonly database: unknown;
  readonly body: (connection: unknown, transaction: TransactionView) => unknown;
  readonly options: TransactionOptions;
}

/** What nested blocks need to know of the transaction that they are in. */
interface Session {
  readonly adapter: Adapter;
  readonly database: unknown;
  isBroken: boolean;
}

const sessions = new WeakMap<Shared, Session>();

export function transact(call: Call): Eventually<unknown> {
  const context = contextOf(undefined);
  if (call.database === null) return run(withoutConnection(call, context));
  for (let outer = context.writing; outer; outer = outer.parent?.nearestOpen()) {
    const session = sessions.get(outer.shared);
    if (session && outer.connection === call.database) {
      return run(inSavepoint(call, context, outer, session));
    }
    if (session && session.database === call.database && !session.adapter.isPool) {
      throw new TransactionError(
        "this library may put a nested transaction on the same connection; " +
          "pass the connection that the outer body was given, to make it a savepoint",
      );
    }
  }
  return run(new Outermost(call, adapterFor(call.database)).steps());
}

function runBody({ store, body }: Call, block: Block, connection: unknown): Steps<unknown> {
  // A block with no connection of its own is on that of the block around it.
  block.connection = connection ?? block.parent?.connection;
  return settled(block.run(() => body(connection, new TransactionView(store, block))));
}

/** The commit happens somewhere in the body, so changes are fenced as they are staged. */
function* withoutConnection(call: Call, context: Context): Steps<unknown> {
  const { readOnly = false, snapshot = true } = call.options;
  const traits = { kind: Kind.eager, readOnly, joined: false, publishes: true };
  // Inside another block its writes may be on that block's connection, so they wait for it.
  const outer = context.writing;
  const block =
    outer?.nest(Kind.eager, outer) ?? Block.begin(call.store, context, traits, snapshot);
  let value: unknown;
  try {
    value = yield* runBody(call, block, null);
  } catch (error) {
    quietly(() => block.end(Ending.rollback));
    throw error;
  }
  block.end(Ending.commit);
  return value;
}

/** A block that begins a transaction of the database. */
class Outermost {
  #block: Block | undefined;
  #probe: Probe | undefined;
  /** What becomes of the staged work if the database's transaction fails from here on. */
  #onFailure: Ending = Ending.rollback;
  #keepsPuts = false;
  /** Until it has, its driver may need it to end without a promise. */
  #hasAwaited = false;
  #outcome: { value: unknown } | undefined;
  readonly #context = contextOf(undefined);

  constructor(
    readonly call: Call,
    readonly adapter: Adapter,
  ) {}

  *steps(): Steps<unknown> {
    const { adapter } = this;
    // A library may take its snapshot before it calls back.
    if (adapter.hidesBegin) this.#block = this.#begin(false, true);
    try {
      const readOnly = this.call.options.readOnly ?? false;
      yield* settled(adapter.transact((begun) => this.#run(begun), readOnly));
      if (!this.#probe) throw badType("the transaction() method did not call its callback");
      if (!this.#outcome) throw new TransactionError(LIBRARY_GAVE_UP);
      if (this.#probe.answeredRollback()) throw aborted(this.#probe);
    } catch (error) {
      this.#fail(error);
      throw error;
    }
    this.#succeed();
    return this.#outcome.value;
  }

  #succeed(): void {
    const block = this.#block;
    this.#block = undefined;
    this.#probe?.close();
    block?.end(this.#keepsPuts ? Ending.commit : Ending.invalidate, true);
  }

  #run(begun: Begun): Eventually<unknown> {
    const result = run(this.#work(begun));
    this.#hasAwaited = isThenable(result);
    return result;
  }

  #begin(joined: boolean, trustsReadOnly: boolean): Block {
    const { store, options } = this.call;
    const readOnly = trustsReadOnly && options.readOnly === true;
    const traits = { kind: Kind.deferred, readOnly, joined, publishes: true };
    // The block around this one may have ended while this waited for a connection.
    const { writing, reading, load } = this.#context;
    const context = { writing, reading: reading?.nearestOpen(), load };
    return Block.begin(store, context, traits, options.snapshot);
  }

  /** Runs between the database's BEGIN and its COMMIT or ROLLBACK. */
  *#work({ connection, probe, joined, trustsReadOnly, ended }: Begun): Steps<unknown> {
    const isRetry = this.#probe !== undefined;
    if (isRetry) this.#fail(undefined);
    const block = this.#block ?? this.#begin(joined || isRetry, trustsReadOnly);
    const session = { adapter: this.adapter, database: this.call.database, isBroken: false };
    sessions.set(block.shared, session);
    block.shared.probe = probe;
    [this.#block, this.#probe, this.#onFailure] = [block, probe, Ending.invalidate];
    // Ahead of the body's own hooks, which could not write to a block that is prepared.
    const endEarly = () => this.#outcome && !probe.answeredRollback() && this.#succeed();
    ended?.then(endEarly, () => {});

    let value: unknown;
    try {
      value = yield* runBody(this.call, block, connection);
    } catch (error) {
      if (block.isOpen && !session.isBroken && block.hasStaged && probe.isUncommitted()) {
        this.#onFailure = Ending.rollback;
      }
      throw error;
    }
    if (!block.isOpen) throw new TransactionError(LIBRARY_GAVE_UP);
    const { health, sourceId } = yield* settled(probe.inspect(block.hasStaged));
    if (health === "aborted") throw aborted(probe);
    if (health === "ended") throw new TransactionError(ENDED);
    if (session.isBroken || !block.isInnermost) throw new TransactionError(BROKEN_SAVEPOINT);

    yield* settled(block.prepare(sourceId, this.#hasAwaited));
    if (!block.isOpen) throw new TransactionError(LIBRARY_GAVE_UP);
    this.#keepsPuts = !block.hasStaged || probe.keepsPuts();
    this.#onFailure = Ending.abandon;
    this.#outcome = { value };
    probe.expectCommit();
    return value;
  }

  #fail(error: unknown): void {
    const [block, probe] = [this.#block, this.#probe];
    let ending = this.#onFailure;
    if (this.#outcome && probe?.wasRefused(error)) ending = Ending.rollback;
    // If not even the ROLLBACK worked, whoever next commits on the connection commits this too.
    if (this.adapter.isLeftOpen?.()) ending = Ending.abandon;
    probe?.close();
    [this.#block, this.#outcome] = [undefined, undefined];
    block?.end(ending);
  }
}

/** A block inside another on the same connection. */
function* inSavepoint(
  call: Call,
  context: Context,
  outer: Block,
  session: Session,
): Steps<unknown> {
  const probe = outer.shared.probe as Probe;
  // The cache's comes first, so that no other task can open one while the SQL is awaited.
  const block = outer.nest(probe.isTransparent ? Kind.deferred : Kind.eager, context.writing);
  const noteRollback = probe.noteSavepoint();
  let hasBegun = false;
  let failure: { error: unknown } | undefined;
  let value: unknown;

  function* work(connection: unknown): Steps<unknown> {
    hasBegun = true;
    try {
      value = yield* runBody(call, block, connection);
      if (probe.failure()) throw aborted(probe);
    } catch (error) {
      failure = { error };
    }
    if (!block.isOpen || !block.isInnermost) {
      session.isBroken = true;
      failure ??= { error: new TransactionError(BROKEN_SAVEPOINT) };
    }
    if (failure) throw failure.error;
    return value;
  }

  try {
    const isLive = () => outer.shared.isOpen;
    yield* settled(session.adapter.savepoint(call.database, (each) => run(work(each)), isLive));
    if (failure) throw failure.error;
  } catch (error) {
    // Any error but the body's own is from the savepoint's SQL, so what was kept is unknown.
    if (hasBegun && !(failure && failure.error === error)) session.isBroken = true;
    const isUndone = hasBegun && !session.isBroken;
    if (isUndone) noteRollback();
    quietly(() => block.end(isUndone ? Ending.rollback : Ending.commit, false));
    throw failure ? failure.error : error;
  }
  block.end(Ending.commit);
  return value;
}

function aborted(probe: Probe): TransactionError {
  return new TransactionError(ABORTED, { cause: probe.failure() });
}

/** For cleaning up after an error that says more than any from here would. */
function quietly(cleanUp: () => void): void {
  try {
    cleanUp();
  } catch (error) {
    if (!(error instanceof TransactionError)) throw error;
  }
}
