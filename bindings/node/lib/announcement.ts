// A commit's short wait until Redis has its fence.

import { setImmediate as nextTurn, setTimeout as sleep } from "node:timers/promises";
import { type Handle, native } from "./native.js";

const POLL_MS = 1;

/** Returns, or resolves, once the database's COMMIT should go ahead. */
export function announced(
  announcement: Handle<"Announcement">,
  canAwait: boolean,
): Promise<void> | undefined {
  if (canAwait) return poll(announcement);
  native.announcementWait(announcement, Number.POSITIVE_INFINITY);
  return undefined;
}

async function poll(announcement: Handle<"Announcement">): Promise<void> {
  await nextTurn();
  while (!native.announcementWait(announcement, 0)) await sleep(POLL_MS);
}
