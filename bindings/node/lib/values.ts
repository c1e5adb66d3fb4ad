// Keeps one holder's changes to a value from reaching any other.

import { types } from "node:util";
import { badType } from "./errors.js";

type Fields = Record<PropertyKey, unknown>;

/** `#field`, and what compilers turn it into. */
const PRIVATE_FIELD = /\.#[\p{ID_Start}_$]|_classPrivateField|__private[AG]/u;
/** The built-in classes whose state `emptyShell` can copy. */
const KNOWN_BUILT_IN = /^(Object|Date|Map|Set|RegExp|\w*Error|\w*Array|ArrayBuffer|DataView)$/;
const verdicts = new WeakMap<object, boolean>();

/** A value as the cache keeps it. */
export interface Isolated {
  value: unknown;
  /** Whether readers can share it. If not, each gets a `copyOf` it. */
  isShared: boolean;
}

export function isolate(original: unknown): Isolated {
  if (typeof original !== "object" || original === null) return { value: original, isShared: true };
  const copier = new Copier();
  const value = copier.copy(original);
  if (copier.isPlain) for (const copy of copier.copies.values()) Object.freeze(copy);
  return { value, isShared: copier.isPlain };
}

export function copyOf(value: unknown): unknown {
  return new Copier().copy(value);
}

/** One deep copy. It keeps cycles, and does not recurse, so depth is no limit. */
class Copier {
  readonly copies = new Map<object, object>();
  isPlain = true;

  copy(root: unknown): unknown {
    const copy = this.#shellOf(root);
    // The loop reaches the shells that are added while it runs.
    for (const [original, shell] of this.copies) this.#fill(original, shell as Fields);
    return copy;
  }

  #shellOf(original: unknown): unknown {
    if (typeof original !== "object" || original === null) return original;
    let shell = this.copies.get(original);
    if (shell === undefined) {
      shell = shallowCopy(original);
      if (shell === undefined) {
        this.isPlain = false;
        shell = instanceShell(original);
      }
      this.copies.set(original, shell);
    }
    return shell;
  }

  #fill(original: object, shell: Fields): void {
    if (ArrayBuffer.isView(shell)) return;
    if (!this.isPlain && types.isMap(original) && types.isMap(shell)) {
      Map.prototype.forEach.call(original, (value, key) => {
        Map.prototype.set.call(shell, this.#shellOf(key), this.#shellOf(value));
      });
    } else if (!this.isPlain && types.isSet(original) && types.isSet(shell)) {
      Set.prototype.forEach.call(original, (value) => {
        Set.prototype.add.call(shell, this.#shellOf(value));
      });
    }
    if (original instanceof URL || original instanceof URLSearchParams) return;
    for (const key of keysOf(shell)) {
      const field = shell[key];
      if (typeof field === "object" && field !== null) shell[key] = this.#shellOf(field);
    }
  }
}

/** `Reflect.ownKeys`, which is slow, and needed only where a property may not be enumerable. */
function keysOf(shell: object): PropertyKey[] {
  const prototype = Object.getPrototypeOf(shell);
  if (prototype !== Object.prototype && prototype !== Date.prototype) return Reflect.ownKeys(shell);
  const symbols = Object.getOwnPropertySymbols(shell);
  return symbols.length === 0 ? Object.keys(shell) : [...Object.keys(shell), ...symbols];
}

/** Copies one level of a plain object or array, and gives nothing for anything else. */
function shallowCopy(original: object): object | undefined {
  switch (Object.getPrototypeOf(original)) {
    case Object.prototype:
      return { ...original };
    case Array.prototype:
      return Object.assign(new Array((original as unknown[]).length), original);
    case null:
      return Object.assign(Object.create(null), original);
    default:
      return undefined;
  }
}

/** The same for an instance of a class, apart from the members of a Map or Set. */
function instanceShell(original: object): object {
  const prototype = Object.getPrototypeOf(original);
  if (prototype === Date.prototype) return Object.assign(new Date(+original), original);
  if (prototype === URL.prototype) return new URL(String(original));
  if (prototype === URLSearchParams.prototype) return new URLSearchParams(String(original));
  const isIterator = "next" in original && Symbol.iterator in original;
  if (
    !isCopyable(prototype) ||
    (isIterator && Object.keys(original).length === 0) ||
    types.isGeneratorObject(original)
  ) {
    throw badType(
      `a ${original.constructor?.name || "value"} has hidden state, so it cannot be copied; ` +
        "cache plain data, or share values as they are with new Cache({ copy: false })",
    );
  }
  const shell = Object.setPrototypeOf(emptyShell(original), prototype);
  if (ArrayBuffer.isView(shell)) return shell;
  for (const key of Reflect.ownKeys(original)) {
    const value = (original as Fields)[key];
    const enumerable = Object.prototype.propertyIsEnumerable.call(original, key);
    const configurable = Object.getOwnPropertyDescriptor(shell, key)?.configurable ?? true;
    Object.defineProperty(shell, key, { value, enumerable, configurable, writable: true });
  }
  return shell;
}

function emptyShell(original: object): object {
  if (Array.isArray(original)) return [];
  if (types.isDate(original)) return new Date(Date.prototype.getTime.call(original));
  if (types.isMap(original)) return new Map();
  if (types.isSet(original)) return new Set();
  if (types.isRegExp(original)) return new RegExp(original);
  if (types.isNativeError(original)) return new Error();
  if (types.isArrayBuffer(original)) return original.slice(0);
  if (!ArrayBuffer.isView(original)) return {};
  // Only the bytes in view: a small Buffer is a window on a pool that holds other data.
  const { buffer, byteOffset, byteLength } = original;
  const bytes = new Uint8Array(buffer, byteOffset, byteLength).slice().buffer;
  const kind = (original as Uint8Array)[Symbol.toStringTag];
  return new globalThis[kind](bytes);
}

/** Whether all the state of its instances is in properties, or in a built-in that is known. */
function isCopyable(prototype: object | null): boolean {
  if (prototype === null) return true;
  let verdict = verdicts.get(prototype);
  if (verdict === undefined) {
    const Class: unknown = Object.getOwnPropertyDescriptor(prototype, "constructor")?.value;
    const source = typeof Class === "function" ? Function.prototype.toString.call(Class) : "";
    const isOpen = source.endsWith("{ [native code] }")
      ? KNOWN_BUILT_IN.test((Class as () => void).name)
      : !PRIVATE_FIELD.test(source);
    verdict = isOpen && isCopyable(Object.getPrototypeOf(prototype));
    verdicts.set(prototype, verdict);
  }
  return verdict;
}
