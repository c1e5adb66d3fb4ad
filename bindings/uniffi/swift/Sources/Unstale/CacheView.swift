import Foundation

/// The reads and writes that a ``Cache`` and a ``Transaction`` share. In a transaction, writes wait
/// for the commit and are seen only by its own reads.
///
/// `tags` are what an entry depends on besides its key. A `ttl` of nil is the cache's, and
/// ``Swift/Duration/forever`` never ends.
public class CacheView<Value: Codable>: @unchecked Sendable {
  // Unchecked only because it has subclasses: all that they and it store is constant and Sendable.
  let store: Store
  let codec: Codec<Value>
  private let handle: Block?

  init(store: Store, codec: Codec<Value>, handle: Block?) {
    (self.store, self.codec, self.handle) = (store, codec, handle)
  }

  /// The value of `key`, or nil if none can be served.
  public final func get(_ key: String) throws(CacheError) -> Value? {
    guard let bytes = try store.get(key, handle: usableHandle()) else { return nil }
    return try codec.decode(bytes)
  }

  /// Whether ``get(_:)`` would hit. It does not count as a use of the entry.
  public final func contains(_ key: String) throws(CacheError) -> Bool {
    try store.read(key, scope: origin().scope, isUse: false) != nil
  }

  /// The value of `key`, from the cache or else from `loader`, which runs in this task.
  ///
  /// Concurrent misses share one load, and a waiter takes over from a task that is cancelled. What the
  /// loader throws is thrown here as it is. Outside a transaction, the loader's connection must have
  /// no open transaction.
  public final func getOrLoad(
    _ key: String, tags: [Tag] = [], ttl: Duration? = nil,
    isolation: isolated (any Actor)? = #isolation, loader: () async throws -> Value
  ) async throws -> Value {
    if let bytes = try store.quickHit(key, handle: handle) { return try codec.decode(bytes) }
    let read = try ReadThrough(store, entry(key, tags, ttl), origin(), blocks: false)
    return try await read.run(codec, isolation: isolation, loader)
  }

  /// The same for synchronous code, which blocks its thread to wait for another thread's load.
  public final func getOrLoad(
    _ key: String, tags: [Tag] = [], ttl: Duration? = nil, loader: () throws -> Value
  ) throws -> Value {
    if let bytes = try store.quickHit(key, handle: handle) { return try codec.decode(bytes) }
    return try ReadThrough(store, entry(key, tags, ttl), origin(), blocks: true).run(codec, loader)
  }

  /// Takes a ticket for ``fill(_:_:ticket:tags:ttl:isolation:)``. Call it before reading the database.
  public final func ticket() throws(CacheError) -> Ticket {
    let scope = try origin().scope
    return Ticket(raw: try native { try store.raw.ticket(scope: scope) })
  }

  /// Stores a value that was read after `ticket` was taken. False if it may be stale or dirty.
  @discardableResult
  public final func fill(
    _ key: String, _ value: Value, ticket: Ticket, tags: [Tag] = [], ttl: Duration? = nil,
    isolation: isolated (any Actor)? = #isolation
  ) async throws(CacheError) -> Bool {
    let (origin, bytes) = (try origin(), try codec.encode(value))
    let isUnwritten = await origin.isUnwritten { ticket.raw.hingesOnWrites() }
    return try native {
      try store.raw.fill(
        entry: entry(key, tags, ttl), value: bytes, ticket: ticket.raw, isUnwritten: isUnwritten,
        scope: origin.scope)
    }
  }

  /// Stores a value. Outside a transaction the caller vouches for it. In one, it is published at the
  /// commit, unless someone else has changed its key or tags since the transaction began.
  public final func put(
    _ key: String, _ value: Value, tags: [Tag] = [], ttl: Duration? = nil
  ) throws(CacheError) {
    try write(.put(entry: entry(key, tags, ttl), value: codec.encode(value)))
  }

  /// Drops the entry of `key`, and those whose loaders read it.
  public final func invalidate(_ key: String) throws(CacheError) { try invalidate(keys: [key]) }

  /// Invalidates `keys` and `tags` as one change.
  public final func invalidate(keys: [String] = [], tags: [Tag] = []) throws(CacheError) {
    try write(.invalidate(keys: keys, tags: tags.map(\.raw)))
  }

  /// Drops the entries whose key and value `predicate` picks, and those built from other cached
  /// reads. Every read misses while it runs. If it throws, the cache is cleared.
  public final func invalidate(
    where predicate: @escaping @Sendable (String, Value) throws -> Bool
  ) throws(CacheError) {
    let contained = ContainedPredicate { [codec] in try predicate($0, codec.decode($1)) }
    let block = try origin().writingBlock
    try native { try store.raw.invalidateWhere(predicate: contained, block: block?.raw) }
  }

  /// Drops every entry, and rejects every load that is under way.
  public final func clear() throws(CacheError) { try write(.clear) }

  private func write(_ write: RawWrite) throws(CacheError) {
    let block = try origin().writingBlock
    try native { try store.raw.write(write: write, block: block?.raw) }
  }

  private func usableHandle() throws(CacheError) -> Block? {
    _ = try handle?.usable
    return handle
  }

  private func origin() throws(CacheError) -> Origin { Origin(try usableHandle()) }

  private func entry(_ key: String, _ tags: [Tag], _ ttl: Duration?) -> RawEntry {
    RawEntry(key: key, tags: tags.map(\.raw), ttlNanos: ttl?.saturatedNanos)
  }
}

/// Proof of when a read of the database began. One ticket serves many fills.
public struct Ticket: Sendable {
  let raw: RawTicket
}

extension Duration {
  /// A lifespan that never ends.
  public static var forever: Duration { .seconds(Int64.max) }
}

private final class ContainedPredicate: RawPredicate {
  private let test: @Sendable (String, Data) throws -> Bool

  init(_ test: @escaping @Sendable (String, Data) throws -> Bool) { self.test = test }

  func picks(key: String, value: Data) -> Bool? {
    do {
      return try test(key, value)
    } catch {
      warn("an invalidation predicate threw, so it invalidates everything: \(error)")
      return nil
    }
  }
}
