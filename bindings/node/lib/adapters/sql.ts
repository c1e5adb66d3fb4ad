// What the adapters that send their own SQL have in common.

import { type Eventually, type Steps, settled } from "../steps.js";

const queues = new WeakMap<object, (() => void)[]>();
let savepoints = 0;

/** Runs `steps` once earlier transactions on the connection are over, since it holds only one. */
export function* inTurn<T>(connection: object, steps: Steps<T>): Steps<T> {
  const ahead = queues.get(connection);
  if (ahead) yield new Promise<void>((resolve) => ahead.push(resolve));
  else queues.set(connection, []);
  try {
    return yield* steps;
  } finally {
    const next = queues.get(connection)?.shift();
    if (next) next();
    else queues.delete(connection);
  }
}

export function savepointName(): string {
  return `unstale_${++savepoints}`;
}

export function* savepoint(
  execute: (sql: string) => Eventually<unknown>,
  work: () => Eventually<unknown>,
  isLive: () => boolean,
): Steps<void> {
  const name = savepointName();
  yield* settled(execute(`SAVEPOINT ${name}`));
  try {
    yield* settled(work());
  } catch (error) {
    if (isLive())
      yield* settled(execute(`ROLLBACK TO SAVEPOINT ${name}; RELEASE SAVEPOINT ${name}`));
    throw error;
  }
  yield* settled(execute(`RELEASE SAVEPOINT ${name}`));
}
