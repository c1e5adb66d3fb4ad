/// Counts since a cache was made.
public struct Stats: Sendable, Equatable {
  /// Reads that were served from the cache, at once or after waiting for a shared load.
  public let hits: UInt64
  /// All other reads.
  public let misses: UInt64
  /// Loaders that were run after a miss.
  public let loads: UInt64
  /// Loaded values that were not stored.
  public let rejectedFills: UInt64
  /// Entries that were removed to make room.
  public let evictions: UInt64
  /// Entries that were dropped by a change.
  public let invalidations: UInt64
  /// Misses at times when a feed could not prove that the cache was fresh.
  public let bypassed: UInt64
  /// Times that a put survived the log's echo of its own transaction.
  public let ownSkips: UInt64
  /// Times that a feed may have missed changes.
  public let gaps: UInt64
  /// Entries stored now.
  public let entries: Int
  /// The age of the feeds' oldest proof, once every feed has given one.
  public let feedLag: Duration?

  init(_ raw: RawStats) {
    (hits, misses, loads, rejectedFills) = (raw.hits, raw.misses, raw.loads, raw.rejectedFills)
    (evictions, invalidations, bypassed) = (raw.evictions, raw.invalidations, raw.bypassed)
    (ownSkips, gaps, entries) = (raw.ownSkips, raw.gaps, Int(clamping: raw.entries))
    feedLag = raw.feedLagNanos.map { .nanoseconds($0) }
  }
}
