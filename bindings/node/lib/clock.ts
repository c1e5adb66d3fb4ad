// The core's clock, without a call to the core.
//
// That clock counts a suspend and never goes back. JavaScript has one clock that counts a suspend
// and one that never goes back. While the two agree, neither has happened, and either will do.

import { performance } from "node:perf_hooks";
import { runInNewContext } from "node:vm";
import { native } from "./native.js";

/** The two clocks round differently, so they agree only this closely. */
const TOLERANCE_MS = 2;
/** The tolerance, the rounding and the rest of the current millisecond, with one to spare. */
const SLACK_MS = 5;

/** Fake timers may have frozen `Date.now`, and a new context has the real one. */
const wallClock: () => number =
  String(Date.now) === "function now() { [native code] }" ? Date.now : runInNewContext("Date.now");

// Fields, since V8 would allocate for each fraction stored in a variable.
const last = { wall: Number.NaN, bound: 0.5 };
const anchor = { wall: Number.NaN, steady: 0.5, core: 0.5 };

/** A time on the core's clock that is not yet past, and at most a few milliseconds ahead. */
export function latestPossibleTime(): number {
  const wall = wallClock();
  if (wall !== last.wall) advance(wall);
  return last.bound;
}

function advance(wall: number): void {
  const steady = performance.now();
  if (!(Math.abs(wall - anchor.wall - (steady - anchor.steady)) <= TOLERANCE_MS)) {
    Object.assign(anchor, { wall, steady, core: native.now() });
  }
  last.wall = wall;
  last.bound = anchor.core + (steady - anchor.steady) + SLACK_MS;
}
