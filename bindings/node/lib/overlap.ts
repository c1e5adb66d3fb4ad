// Loads that overlap a transaction on a connection that the whole program shares.
//
// A program usually has one SQLite connection. While a block on it awaits, any other task's loader
// reads that block's uncommitted rows, without being in the block.

/** For each such block that is waiting, whether it has written. */
const waiting = new Set<() => boolean>();
let ended = 0;

/** Notes that a block is about to wait. Call the result just before the block ends. */
export function expose(hasWritten: () => boolean): () => void {
  waiting.add(hasWritten);
  return () => {
    waiting.delete(hasWritten);
    if (hasWritten()) ended++;
  };
}

/** Taken before a read of the database, for `mayBeDirty`. */
export function overlapMark(): number {
  return ended;
}

export function mayBeDirty(mark: number): boolean {
  return mark !== ended || (waiting.size > 0 && [...waiting].some((hasWritten) => hasWritten()));
}
