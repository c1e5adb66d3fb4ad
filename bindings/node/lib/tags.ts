// Keys and tags, packed into one string for ../src/tags.rs. The core makes them canonical.

import { isUint8Array } from "node:util/types";
import { checkList, checkType } from "./arguments.js";
import { badType, LimitError, outOfRange, wrongType } from "./errors.js";

/** Well under the longest string that V8 can make. */
const MAX_PACKED = 1 << 27;

/** One column of a primary key. A `Date` or `null` widens the tag to its table. */
export type KeyPart = string | number | bigint | boolean | Uint8Array | Date | null;

/** A row or a table, from `row()` or `table()`. */
export class Tag {
  // It is packed only when needed, since callers make tags for calls that turn out to be hits.
  readonly #table: string;
  readonly #key: readonly unknown[];

  /** @internal */
  constructor(table: string, key: readonly unknown[]) {
    checkType("a table's name", table, "string");
    const startsWithLetter = table.charCodeAt(0) > 32;
    if (!startsWithLetter && table.trim() === "")
      throw outOfRange("a table's name cannot be empty");
    this.#table = table;
    this.#key = key;
  }

  /** @internal */
  static pack(tag: unknown): string {
    if (typeof tag === "string") return field("n", storedText(tag));
    if (!(tag instanceof Tag)) throw wrongType("a tag must be a string, row() or table()", tag);
    let packed = field(tag.#key.length > 0 ? "r" : "t", tag.#table);
    for (const part of tag.#key) packed += partField(part);
    return packed;
  }

  /** The call that made it. */
  toString(): string {
    const shown = (part: unknown) =>
      typeof part === "string" ? JSON.stringify(part) : String(part);
    const parts = [this.#table, ...this.#key].map(shown);
    return `${this.#key.length > 0 ? "row" : "table"}(${parts.join(", ")})`;
  }

  /** @internal */
  [Symbol.for("nodejs.util.inspect.custom")](): string {
    return this.toString();
  }
}

/** The tag of one row, by its table and the parts of its primary key in declared order. */
export function row(table: string, ...key: [KeyPart, ...KeyPart[]] | [readonly KeyPart[]]): Tag {
  const parts: unknown[] = key.length === 1 && Array.isArray(key[0]) ? [...key[0]] : key;
  if (parts.length === 0) throw badType("row() needs the primary key; for every row, use table()");
  for (let position = 0; position < parts.length; position++) {
    parts[position] = keptPart(parts[position]);
  }
  return new Tag(table, parts);
}

/** The tag of every row of a table. */
export function table(name: string): Tag {
  return new Tag(name, []);
}

/** A primitive, which the caller cannot change later. To the core, bytes equal their hexadecimal. */
function keptPart(part: unknown): unknown {
  if (typeof part === "object")
    return isUint8Array(part) ? Buffer.from(part).toString("hex") : null;
  if (part === undefined || typeof part === "function" || typeof part === "symbol") {
    throw wrongType("a part of a row's key must be a string, number, bigint or bytes", part);
  }
  return part;
}

function partField(part: unknown): string {
  if (typeof part === "number" || typeof part === "boolean") return `F${Number(part)}\0`;
  return part === null ? "U\0" : field("S", String(part));
}

function field(kind: string, text: string): string {
  const isPlain = !text.includes("\0") && !text.includes("\x01");
  return `${kind}${isPlain ? text : text.replaceAll("\x01", "\x011").replaceAll("\0", "\x010")}\0`;
}

/**
 * Text as the core stores it. What UTF-8 cannot hold, or starts with NUL, becomes two NULs and its
 * bytes in hexadecimal, as in Python. One NUL is left to start the keys of cached functions.
 */
function storedText(text: string): string {
  if (text.charCodeAt(0) !== 0 && text.isWellFormed()) return text;
  const bytes = (letter: string) => {
    if (letter.isWellFormed()) return Buffer.from(letter);
    const unit = letter.charCodeAt(0);
    return Buffer.of(0xed, 0x80 | ((unit >> 6) & 63), 0x80 | (unit & 63));
  };
  return `\0\0${Buffer.concat(Array.from(text, bytes)).toString("hex")}`;
}

/** @internal The inverse of `storedText`. A cached function's key comes back without its NUL. */
export function originalText(stored: string): string {
  if (!stored.startsWith("\0\0")) return stored.replace(/^\0/, "");
  const escaped = stored.slice(2).replace(/../g, "%$&");
  // Lone surrogates are at the odd positions.
  const pieces = escaped.split(/%ed%([ab].%..)/).map((piece, position) => {
    if (position % 2 === 0) return decodeURIComponent(piece);
    const [high = 0, low = 0] = Buffer.from(piece.replace("%", ""), "hex");
    return String.fromCharCode(0xd000 | ((high & 63) << 6) | (low & 63));
  });
  return pieces.join("");
}

/** @internal */
export function storedKey(key: unknown): string {
  if (typeof key === "string") return storedText(key);
  if (key instanceof Tag)
    throw badType("row() and table() make tags, not keys: pass { tags: [...] }");
  throw wrongType("a key must be a string", key);
}

/** @internal */
export function packKey(stored: string): string {
  return field("k", stored);
}

/** @internal */
export function packTags(tags: unknown): string | undefined {
  if (tags === undefined) return undefined;
  checkList("tags", tags);
  let packed = "";
  for (const tag of tags) {
    packed += Tag.pack(tag);
    if (packed.length > MAX_PACKED) throw new LimitError("an entry's tags are over 128 MiB in all");
  }
  return packed;
}

/** @internal Gives nothing, which means everything, for a change that is too large to list. */
export function packChange(keys: unknown = [], tags: unknown = []): string | undefined {
  checkList("keys", keys);
  checkList("tags", tags);
  let packed = "";
  for (const key of keys) {
    packed += packKey(storedKey(key));
    if (packed.length > MAX_PACKED) return undefined;
  }
  for (const tag of tags) {
    packed += Tag.pack(tag);
    if (packed.length > MAX_PACKED) return undefined;
  }
  return packed;
}
