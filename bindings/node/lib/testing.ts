// A stopped clock and feeds driven by hand, for the package's own tests. It is not exported.

import { Cache, RIG } from "./cache.js";
import { native } from "./native.js";
import { packTags } from "./tags.js";
import type { CacheOptions, Tags } from "./types.js";
import { View } from "./view.js";

export class ManualClock {
  readonly #handle = native.manualClock();

  advance(ms: number): void {
    native.advance(this.#handle, ms);
  }

  /** A cache on this clock, with a feed for each of `lagsMs`. */
  open(options: CacheOptions = {}, lagsMs: number[] = [], skipOwn = true) {
    const rig = { clock: this.#handle, manualLagsMs: lagsMs, manualSkipOwn: skipOwn };
    const cache = new Cache({ ...options, [RIG]: rig } as CacheOptions);
    const { handle } = View.storeOf(cache);
    const feeds = lagsMs.map((_, feed) => ({
      apply: (tags: Tags, id?: string) => native.feedApply(handle, feed, packTags(tags) ?? "", id),
      renew: (ageMs = 0) => native.feedRenew(handle, feed, ageMs),
      gap: () => native.feedGap(handle, feed),
      suspend: () => native.feedSuspend(handle, feed),
    }));
    return { cache, feeds };
  }
}

/** How many of the cache's hits were served with no call to the core. */
export function permittedHits(cache: Cache): number {
  return View.storeOf(cache).hits;
}
