// Cached functions, and the keys of their calls.

import { types } from "node:util";
import { checkList, checkOptions, checkType, duration, optional } from "./arguments.js";
import { explain } from "./audit.js";
import { isPlain, noteAwaitedHit } from "./context.js";
import { badType, outOfRange, wrongType } from "./errors.js";
import { readThrough } from "./read-through.js";
import type { Index, Store } from "./store.js";
import { packKey, packTags } from "./tags.js";
import type { CachedFunction, CachedOptions } from "./types.js";
import { invalidate } from "./view.js";

/** Deeper than any sensible argument, and so a sign of a cycle. */
const MAX_DEPTH = 32;

/** What the functions of one name share. */
export interface Registration {
  readonly source: string;
  /** Calls with one primitive argument, by that argument, so that a hit builds no key. */
  readonly byArgument: Index;
  readonly byText: Index;
}

export function cachedFunction<Args extends unknown[], Result>(
  store: Store,
  registry: Map<string, Registration>,
  name: string,
  compute: (...args: Args) => Result | PromiseLike<Result>,
  options: CachedOptions<Args> | undefined,
): CachedFunction<Args, Result> {
  checkType("the first argument, a name for the function,", name, "string");
  checkType("the second argument", compute, "function");
  const { tags, ttlMs, key } = checkOptions(options, ["tags", "ttlMs", "key"]);
  duration("ttlMs", ttlMs);
  optional("key", key, "function");
  const fixedTags = typeof tags === "function" ? undefined : packTags(tags);
  const { byArgument, byText } = register(registry, name, compute);
  const prefix = /^[\w.:/-]+$/.test(name) ? name : JSON.stringify(name);

  const identity = (args: Args): unknown[] => (key ? [keyFrom(key(...args))] : trimmed(args));
  const tagsFor = (args: Args) => {
    if (typeof tags !== "function") return fixedTags;
    const list = tags(...args);
    checkList("the result of tags()", list);
    return packTags(list);
  };

  const call = (...args: Args): Promise<Result> => {
    try {
      const parts = identity(args);
      const isSimple = isOnePrimitive(parts);
      const index = isSimple ? byArgument : byText;
      const alias = isSimple ? parts[0] : encodeCall(parts);
      const isAudited = store.picksForAudit();
      const entry = index.get(alias);
      if (entry !== undefined && !isAudited && isPlain() && store.admits(entry)) {
        noteAwaitedHit();
        return Promise.resolve(entry.read() as Result);
      }
      const text = `${prefix}(${isSimple ? encodeCall(parts) : alias})`;
      return readThrough({
        store,
        handle: undefined,
        key: text,
        storedKey: `\0${text}`,
        index,
        alias,
        tags: tagsFor(args),
        ttlMs,
        signal: undefined,
        loader: () => compute(...args),
        isAudited,
      }) as Promise<Result>;
    } catch (error) {
      return Promise.reject(error);
    }
  };
  const storedKey = (args: Args) => `\0${prefix}(${encodeCall(identity(args))})`;
  call.invalidate = (...args: Args) => invalidate(store, undefined, packKey(storedKey(args)));
  call.explain = (...args: Args) => explain(store, storedKey(args));
  return Object.defineProperty(call, "name", { value: name });
}

/** The same code may be wrapped again, as a constructor does for each instance. */
function register(registry: Map<string, Registration>, name: string, compute: unknown) {
  const source = Function.prototype.toString.call(compute);
  const known = registry.get(name) ?? { source, byArgument: new Map(), byText: new Map() };
  if (known.source !== source) {
    throw outOfRange(`another function is already cached as "${name}"; give each its own name`);
  }
  registry.set(name, known);
  return known;
}

function keyFrom(result: unknown): unknown {
  if (result === undefined) throw badType("the key function returned undefined");
  return result;
}

/** To a function, a last argument that is `undefined` is the same as none. */
function trimmed(args: unknown[]): unknown[] {
  let length = args.length;
  while (length > 0 && args[length - 1] === undefined) length--;
  return length === args.length ? args : args.slice(0, length);
}

function isOnePrimitive(parts: unknown[]): boolean {
  const type = typeof parts[0];
  return parts.length === 1 && (type === "number" || type === "string" || type === "bigint");
}

/** Text that is the same in every process, and differs for any two calls that could. */
function encodeCall(parts: unknown[]): string {
  return parts.map((part) => encode(part, 0)).join();
}

function encode(value: unknown, depth: number): string {
  if (typeof value === "string") return JSON.stringify(value);
  if (typeof value === "bigint") return `${value}n`;
  if (typeof value === "number" || typeof value === "boolean" || value == null) return `${value}`;
  if (depth === MAX_DEPTH)
    throw badType("an argument is circular or too deep; pass the key option");
  if (Array.isArray(value)) return `[${Array.from(value, (item) => encode(item, depth + 1))}]`;
  if (types.isDate(value)) return `Date(${value.getTime()})`;
  if (types.isUint8Array(value)) return `0x${Buffer.from(value).toString("hex")}`;
  if (!isRecord(value)) {
    throw wrongType(
      "without the key option, a cached function's arguments must be plain data",
      value,
    );
  }
  const field = (name: string) => `${JSON.stringify(name)}:${encode(value[name], depth + 1)}`;
  return `{${Object.keys(value).sort().map(field)}}`;
}

/** Symbols as keys, such as an ORM's operators, have no text that tells them apart. */
function isRecord(value: unknown): value is Record<string, unknown> {
  if (typeof value !== "object") return false;
  const prototype = Object.getPrototypeOf(value);
  const isPlainObject = prototype === null || Object.getPrototypeOf(prototype) === null;
  return isPlainObject && Object.getOwnPropertySymbols(value).length === 0;
}
