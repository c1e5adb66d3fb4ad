// Code that awaits only what is really a promise.
//
// A block on SQLite with a synchronous body must run to its end before any other task does, and a
// block on Postgres must await. Written as a generator, one text serves both.

export type Eventually<T> = T | PromiseLike<T>;
export type Steps<T> = Generator<unknown, T, unknown>;

export function isThenable(value: unknown): value is PromiseLike<unknown> {
  return typeof (value as PromiseLike<unknown> | undefined)?.then === "function";
}

/** `yield* settled(x)` is `await x`. */
export function* settled<T>(value: Eventually<T>): Steps<T> {
  return (isThenable(value) ? yield value : value) as T;
}

/** Runs `steps`, and returns a promise only if they come to wait for one. */
export function run<T>(steps: Steps<T>): Eventually<T> {
  const resume = (step: IteratorResult<unknown, T>): Eventually<T> => {
    if (step.done) return step.value;
    return Promise.resolve(step.value).then(
      (value) => resume(steps.next(value)),
      (error) => resume(steps.throw(error)),
    );
  };
  return resume(steps.next());
}
