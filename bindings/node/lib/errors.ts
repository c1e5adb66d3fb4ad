/** The base of every error that unstale raises, apart from `TypeError` and `RangeError`. */
export class UnstaleError extends Error {
  override name = "UnstaleError";
  /** What went wrong, for programs. It is stable, and starts with `UNSTALE_`. */
  readonly code: string;

  constructor(message: string, code: string, options?: { cause?: unknown }) {
    super(message, options);
    this.code = code;
  }
}

/** A transaction did not commit, or its calls came in the wrong order. */
export class TransactionError extends UnstaleError {
  override name = "TransactionError";

  constructor(message: string, options?: { cause?: unknown }) {
    super(message, "UNSTALE_TRANSACTION", options);
  }
}

/** A feed could not start, or could not catch up in time. */
export class FeedError extends UnstaleError {
  override name = "FeedError";

  constructor(message: string) {
    super(message, "UNSTALE_FEED");
  }
}

/** A key, a tag or a count is over its limit. The cache and the transaction stay usable. */
export class LimitError extends UnstaleError {
  override name = "LimitError";

  constructor(message: string) {
    super(message, "UNSTALE_LIMIT");
  }
}

/** An entry would depend on a table or row whose changes no feed of the cache reports. */
export class UnknownTableError extends UnstaleError {
  override name = "UnknownTableError";

  constructor(message: string) {
    super(message, "UNSTALE_UNKNOWN_TABLE");
  }
}

const CLASSES: Record<string, new (message: string) => UnstaleError> = {
  UNSTALE_TRANSACTION: TransactionError,
  UNSTALE_FEED: FeedError,
  UNSTALE_LIMIT: LimitError,
  UNSTALE_UNKNOWN_TABLE: UnknownTableError,
};

/** @internal Gives an error from the addon its class. One with no code is a panic. */
export function fromNative(error: unknown): unknown {
  const text = (error as Error | undefined)?.message ?? "";
  const [, code, message] = /^(UNSTALE_\w+) (.*)$/s.exec(text) ?? [];
  if (code === undefined || message === undefined) {
    if (error instanceof RangeError) return error;
    return new UnstaleError(`a fault in unstale: ${text}`, "UNSTALE_INTERNAL", { cause: error });
  }
  const Class = CLASSES[code];
  return Class ? new Class(message) : new UnstaleError(message, code);
}

/** @internal Names the type of `found`, never its value. */
export function wrongType(expected: string, found: unknown): TypeError {
  const type = typeof found === "object" ? (found?.constructor?.name ?? "object") : typeof found;
  return badType(`${expected}, not ${found === null ? "null" : type}`);
}

/** @internal */
export function badType(message: string): TypeError {
  return Object.assign(new TypeError(message), { code: "ERR_INVALID_ARG_TYPE" });
}

/** @internal */
export function outOfRange(message: string): RangeError {
  return Object.assign(new RangeError(message), { code: "ERR_OUT_OF_RANGE" });
}

/** @internal Reports what cannot be thrown at anyone. */
export function warn(message: string, code: string): void {
  process.emitWarning(message, { type: "UnstaleWarning", code });
}
