import Foundation
import Unstale
import XCTest

/// The feeds' formats and faults are tested in Rust, and the same native calls from Kotlin.
final class FeedTests: XCTestCase {
  func testPushedDebeziumEventsEvictUntilTheFeedIsClosed() async throws {
    let event = Data(#"{"op":"u","source":{"table":"item"},"after":{"id":1}}"#.utf8)

    let feed = try DebeziumFeed(keys: ["item": ["id"]])
    let prices = try Cache<Int>(feeds: [feed])
    for id in 1...2 { try prices.put("price:\(id)", 1499, tags: [.row("item", id)]) }
    try feed.apply(event)  // an update of item 1
    try await prices.sync()

    expect([try prices.get("price:1"), try prices.get("price:2")], [nil, 1499])
    await expectError("feed") { try feed.apply(Data("{".utf8)) }
    feed.close()
    expect(feed.isHealthy, false)
    await expectError("closed") { try feed.gap() }
  }

  func testEachFeedRefusesBadSettingsWithoutShowingThePassword() async throws {
    let attempts: [() async throws -> Feed] = [
      {
        try await PostgresFeed.connect("postgresql://app:hunter2@127.0.0.1:port", tables: ["item"])
      },
      { try await RedisFeed.connect("redis://app:hunter2@127.0.0.1:port") },
      { try await KafkaFeed.connect("kafka://app:hunter2@127.0.0.1:port", topics: ["shop"]) },
    ]
    for attempt in attempts {
      do {
        try await attempt().close()
        XCTFail("it connected")
      } catch CacheError.feed(let message) {
        XCTAssert(message.contains("port") && !message.contains("hunter2"), message)
      }
    }
  }
}
