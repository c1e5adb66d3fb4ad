// What the exporters have in common: the metrics, and their values by cache name.

import { Cache, statsOf } from "./cache.js";
import { wrongType } from "./errors.js";
import type { Store } from "./store.js";
import type { Stats } from "./types.js";
import { View } from "./view.js";

export const LABEL = "cache";

export interface Metric {
  readonly name: string;
  readonly description: string;
  readonly kind: "counter" | "gauge" | "seconds";
  readonly field: keyof Stats;
}

function metric(field: keyof Stats, description: string, kind: Metric["kind"] = "counter"): Metric {
  const name = field.replace(/Ms$/, "").replace(/[A-Z]/g, "_$&").toLowerCase();
  return { name, description, kind, field };
}

export const METRICS = [
  metric("hits", "Reads that were served from the cache"),
  metric("misses", "Reads that were not served from the cache"),
  metric("loads", "Loaders that were run after a miss"),
  metric("rejectedFills", "Loaded values that were not stored"),
  metric("evictions", "Entries that were removed to make room"),
  metric("invalidations", "Entries that were dropped by a change"),
  metric("bypassed", "Misses while a feed could not prove that the cache was fresh"),
  metric("ownSkips", "Puts that survived the echo of their own transaction"),
  metric("gaps", "Times that a feed may have missed changes"),
  metric("mismatches", "Entries that the audit found to be wrong"),
  metric("entries", "Entries stored now", "gauge"),
  metric("feedLagMs", "The age of the oldest proof of a feed", "seconds"),
];

type Counts = Partial<Record<keyof Stats, number>>;

interface Member {
  readonly store: WeakRef<Store>;
  /** As last read. */
  readonly counts: Counts;
}

/** The caches of one name. */
class Namesakes {
  members: Member[] = [];
  /** The counts of collected caches, without which the sums would fall. */
  readonly #departed: Counts = {};

  /** Moves on the counts of the members that have been collected. */
  retire(): void {
    for (const { counts } of this.members.filter(({ store }) => !store.deref())) {
      for (const { field } of METRICS) {
        this.#departed[field] = (this.#departed[field] ?? 0) + (counts[field] ?? 0);
      }
    }
    this.members = this.members.filter(({ store }) => store.deref());
  }

  read({ field, kind }: Metric): number | undefined {
    const values: number[] = [];
    for (const { store, counts } of this.members) {
      // `retire` has just seen it, which keeps it alive for this turn of the event loop.
      const value = statsOf(store.deref() as Store)[field];
      if (value === null) continue;
      if (kind === "counter") counts[field] = value;
      values.push(value);
    }
    if (values.length === 0) return undefined;
    if (kind === "seconds") return Math.max(...values) / 1000;
    return values.reduce((sum, value) => sum + value, this.#departed[field] ?? 0);
  }
}

/**
 * The caches that one registry or provider reports. It keeps none of them alive.
 *
 * It follows their stores, which a cached function holds on to when nothing holds the `Cache`.
 */
export class Roster {
  readonly #byName = new Map<string, Namesakes>();

  add(cache: View): void {
    const store = View.storeOf(cache);
    // Names that differ only in lone surrogates are the same in UTF-8.
    const name = store.name.toWellFormed();
    const group = this.#byName.get(name) ?? new Namesakes();
    this.#byName.set(name, group);
    group.retire();
    if (!group.members.some((member) => member.store.deref() === store)) {
      group.members.push({ store: new WeakRef(store), counts: {} });
    }
  }

  /** The value of a metric for each name that has one. */
  *read(metric: Metric): Iterable<[name: string, value: number]> {
    for (const [name, group] of this.#byName) {
      group.retire();
      const value = group.read(metric);
      if (value !== undefined) yield [name, value];
      if (group.members.length === 0) this.#byName.delete(name);
    }
  }
}

export function checkCache(cache: unknown): void {
  if (!(cache instanceof Cache)) throw wrongType("the first argument must be a Cache", cache);
}
