// Checks of what callers pass.

import { badType, outOfRange, wrongType } from "./errors.js";

const NONE = Object.freeze({});

/** Refuses a misspelt option, which would otherwise drop a tag or a lifespan unnoticed. */
export function checkOptions<T extends object>(
  options: T | undefined,
  known: readonly (keyof T & string)[],
): Partial<T> {
  if (options === undefined) return NONE;
  if (typeof options !== "object" || options === null || Array.isArray(options)) {
    throw wrongType(`the options must be an object such as { ${known.join(", ")} }`, options);
  }
  for (const name in options) {
    // Unlike `includes`, V8 inlines this.
    if (!known.some((each) => each === name)) {
      throw badType(`there is no option "${name}"; the options are ${known.join(", ")}`);
    }
  }
  return options;
}

type Type = "boolean" | "string" | "function";

export function checkType(name: string, value: unknown, type: Type): void {
  if (typeof value !== type) throw wrongType(`${name} must be a ${type}`, value);
}

export function optional<T>(name: string, value: T, type: Type): T {
  if (value !== undefined) checkType(name, value, type);
  return value;
}

export function duration(name: string, ms: number | undefined): number | undefined {
  if (ms === undefined) return undefined;
  if (typeof ms !== "number") throw wrongType(`${name} must be a number of milliseconds`, ms);
  if (!(ms >= 0)) throw outOfRange(`${name} must be zero or more, not ${ms}`);
  return ms;
}

export function share(name: string, value: number | undefined): number | undefined {
  if (value === undefined) return undefined;
  if (typeof value !== "number") throw wrongType(`${name} must be a number from 0 to 1`, value);
  if (!(value >= 0 && value <= 1)) throw outOfRange(`${name} must be from 0 to 1, not ${value}`);
  return value;
}

export function count(name: string, value: number, least: number): number {
  if (typeof value !== "number") throw wrongType(`${name} must be a number`, value);
  if (!(value >= least && Math.floor(value) === value)) {
    throw outOfRange(`${name} must be a whole number, at least ${least}, not ${value}`);
  }
  return value;
}

export function checkList(name: string, list: unknown): asserts list is Iterable<unknown> {
  if (Array.isArray(list)) return;
  if (typeof list !== "object" || list === null || !(Symbol.iterator in list)) {
    throw wrongType(`${name} must be an array or other iterable, even for one`, list);
  }
}
