import Foundation

/// A running source of other writers' changes, for any number of caches.
///
/// Feeds are a build option: without it, making one throws ``CacheError/feed(_:)``. Connecting also
/// throws for what retrying cannot mend. If the server is down, the feed keeps trying, and writes its
/// warnings to standard error. `maxLag` is the oldest change that a hit may miss, and `skipOwn` lets
/// a put survive the log's echo of its own transaction.
public class Feed: @unchecked Sendable {
  // Unchecked only because it has subclasses, which store nothing.
  let raw: RawFeed

  private static let logs: Void = Thread.detachNewThread {
    while true {
      for log in rawNextLogs() where ["ERROR", "WARN"].contains(log.level) { warn(log.message) }
    }
  }

  init(_ raw: RawFeed) {
    self.raw = raw
    Self.logs
  }

  /// Whether it has a proof no older than its `maxLag`, so that its caches serve hits.
  public final var isHealthy: Bool { raw.isHealthy() }

  /// Stops it for good. From then on its caches send every read to its loader.
  public final func close() { raw.shut() }
}

private func start(_ settings: RawFeedSettings) async throws(CacheError) -> RawFeed {
  try await offload { try RawFeed(settings: settings) }
}

/// Follows the write-ahead log of Postgres.
public final class PostgresFeed: Feed, @unchecked Sendable {
  /// `dsn` is a libpq URL or `keyword=value` pairs. The publication is created or added to if need be.
  public static func connect(
    _ dsn: String, tables: [String], maxLag: Duration = .seconds(1),
    publication: String = "unstale", skipOwn: Bool = true
  ) async throws(CacheError) -> PostgresFeed {
    let settings = RawFeedSettings.postgres(
      dsn: dsn, tables: tables, maxLagNanos: maxLag.saturatedNanos, publication: publication,
      skipOwn: skipOwn)
    return PostgresFeed(try await start(settings))
  }
}

/// Carries invalidations between processes on a Redis stream.
public final class RedisFeed: Feed, @unchecked Sendable {
  /// With `relay`, it also carries the changes of an `unstale relay`, and serves only on its proofs.
  public static func connect(
    _ url: String, stream: String = "unstale", maxLag: Duration = .seconds(1), relay: Bool = false,
    skipOwn: Bool = true
  ) async throws(CacheError) -> RedisFeed {
    let settings = RawFeedSettings.redis(
      url: url, stream: stream, maxLagNanos: maxLag.saturatedNanos, relay: relay, skipOwn: skipOwn)
    return RedisFeed(try await start(settings))
  }
}

/// Reads Debezium's topics from Kafka.
public final class KafkaFeed: Feed, @unchecked Sendable {
  /// `keys` names each table's key columns, for events that come with no message key. Each change is
  /// applied again after `settle`. Hits stop when `heartbeatTopic` has been quiet for `maxLag`.
  public static func connect(
    _ brokers: String, topics: [String], keys: [String: [String]] = [:],
    maxLag: Duration = .seconds(5), settle: Duration = .seconds(1), heartbeatTopic: String? = nil,
    skipOwn: Bool = true
  ) async throws(CacheError) -> KafkaFeed {
    let settings = RawFeedSettings.kafka(
      brokers: brokers, topics: topics, keys: keys, maxLagNanos: maxLag.saturatedNanos,
      settleNanos: settle.saturatedNanos, heartbeatTopic: heartbeatTopic, skipOwn: skipOwn)
    return KafkaFeed(try await start(settings))
  }
}

/// Takes Debezium's events from the application's own consumer.
public final class DebeziumFeed: Feed, @unchecked Sendable {
  /// The settings are those of ``KafkaFeed``.
  public init(
    keys: [String: [String]] = [:], settle: Duration = .seconds(1), skipOwn: Bool = true
  ) throws(CacheError) {
    let settings = RawFeedSettings.debezium(
      keys: keys, settleNanos: settle.saturatedNanos, skipOwn: skipOwn)
    super.init(try native { try RawFeed(settings: settings) })
  }

  /// Applies one message. An error says why it could not be read: its table has then been
  /// invalidated, or the caches cleared, so the consumer can carry on.
  public func apply(_ value: Data?, key: Data? = nil, topic: String? = nil) throws(CacheError) {
    try native { try raw.applyEvent(value: value, key: key, topic: topic) }
  }

  /// Clears the caches, now and after `settle`, because the consumer may have missed events.
  public func gap() throws(CacheError) { try native { try raw.gap() } }
}
