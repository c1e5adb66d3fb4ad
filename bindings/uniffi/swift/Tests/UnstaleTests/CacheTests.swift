import Foundation
import Unstale
import XCTest

final class CacheTests: XCTestCase {
  func testKeysAndValuesOfAnyLengthHitAndCountOnce() throws {
    let cache = try Cache<String>()
    let texts = [0, 1, 15, 16, 496, 991, 992, 993, 16_000].flatMap { count in
      ["a", "é", "😀", "\0"].map { String(repeating: $0, count: count) }
    }
    for text in texts {
      try cache.put(text, "short")
      expect(try cache.get(text), "short")
      try cache.put("short", text)
      expect(try cache.get("short"), text)
      expect(try cache.getOrLoad("short") { throw Failure() }, text)
      expect(try cache.contains(text + "!"), false)
      expect(try cache.get(text + "!"), nil)
    }
    expect(
      [cache.stats().hits, cache.stats().misses].map(Int.init), [3 * texts.count, texts.count])
  }

  func testCodableValuesComeBackEqual() throws {
    struct Order: Codable, Equatable {
      var placed = Date()
      var total = Decimal(string: "14.99")
      var limit = Double.infinity
    }
    let (orders, order) = (try Cache<Order?>(), Order())
    try orders.put("known", order)
    expect(try orders.get("known"), order)
    expect(try orders.getOrLoad("unknown") { nil }, nil)
    expect(try orders.getOrLoad("unknown") { throw Failure() }, nil)
  }

  func testDataIsStoredAsItIsAndWeighedWithItsKey() throws {
    let cache = try Cache<Data>(maxWeight: 100)
    for key in 10..<30 { try cache.put("\(key)", Data(count: 18)) }
    expect(cache.stats().entries, 5)
  }

  func testErrorsAreTypedAndNameTheirCause() async throws {
    let cache = try Cache<Int>(
      codec: Codec(encode: { _ in Data() }, decode: { _ in throw Failure() }))
    await expectError("invalidArgument: maxEntries") { try Cache<Int>(maxEntries: -1) }
    await expectError("invalidArgument: ttl") { try cache.put("a", 1, ttl: .seconds(Int.min)) }
    await expectError("invalidArgument: a table") { try cache.invalidate(tags: [.table("")]) }
    await expectError("invalidArgument: timeout") { try await cache.sync(timeout: .seconds(-1)) }
    try cache.put("a", 1)
    await expectError("coding") { try cache.get("a") }
  }

  func testSpellingsOfOneRowAreOneTag() {
    let spellings: [Any] = [
      10003, UInt16(10003), "10003", 10003.0, Decimal(10003), Int?(10003) as Any,
    ]
    expect(Set(spellings.map { Tag.row("public.Item", $0) }), [.row("item", 10003)])
    let id = UUID()
    expect(Tag.row("item", id, true), .row("item", id.uuidString.lowercased(), 1))
    expect(Tag.row("item", Date()), .table("item"))
    expect("user:\(7)", Tag.named("user:7"))
  }

  func testAPredicateThatThrowsClearsTheCache() throws {
    let cache = try Cache<Int>()
    for key in ["a", "b"] { try cache.put(key, 1) }
    try cache.invalidate { key, _ in if key == "a" { throw Failure() } else { false } }
    expect(cache.stats().entries, 0)
  }

  func testADroppedTransactionRollsBackOrIsAbandoned() async throws {
    let cache = try Cache<Int>()
    try cache.begin().put("undone", 1)
    let prepare: () throws -> Void = {
      let transaction = try cache.begin()
      try transaction.invalidate("held")
      try transaction.prepare()
    }
    try prepare()
    expect(try cache.get("undone"), nil)
    expect(try await cache.fill("undone", 2, ticket: cache.ticket()), true)
    expect(try await cache.fill("held", 2, ticket: cache.ticket()), false)
  }

  func testManyTasksShareOneLoadAndACancelledWaiterLeavesItAlone() async throws {
    let (cache, calls) = (try Cache<String>(), (0..<200).map { _ in Call() })
    for call in calls { try await call.start(blocking: false, cache, "a", [], nil) }
    calls[1].cancel()
    await expectError("CancellationError") { try await calls[1].result() }
    calls[0].give(.success("1"))
    for call in calls.dropFirst(2) { expect(try await call.result(), "1") }
    expect(cache.stats().loads, 1)
  }

  func testWhatACancelledLoaderReturnsIsNotStored() async throws {
    let cache = try Cache<[Int]>()
    let task = Task {
      try await cache.getOrLoad("a") {
        await Gate().pass()
        return []
      }
    }
    try await eventually { cache.stats().loads == 1 }
    task.cancel()
    expect(try await task.value, [])
    expect(try cache.get("a"), nil)
  }

  func testAClosedCacheIsAnErrorToUseAndWhatWasUnderWayCanEnd() async throws {
    let cache = try Cache<Int>()
    let (ticket, transaction) = (try cache.ticket(), try cache.begin())
    try transaction.put("a", 1)
    let loaded = try await cache.getOrLoad("b") {
      await Task.yield()
      cache.close()
      return 2
    }
    expect(loaded, 2)
    let closed = "closed: the cache \"default\" is closed"
    await expectError(closed) { try cache.get("a") }
    await expectError(closed) { try cache.getOrLoad("a") { 1 } }
    await expectError(closed) { try cache.put("a", 1) }
    await expectError(closed) { try await cache.fill("a", 1, ticket: ticket) }
    await expectError(closed) { try cache.clear() }
    await expectError(closed) { try cache.ticket() }
    await expectError(closed) { try await cache.transaction { _ in 1 } }
    await expectError(closed) { try await cache.sync() }
    await expectError(closed) { try transaction.get("a") }
    try transaction.commit()
    expect(Int(cache.stats().entries), 0)
  }

  func testALoaderCanUseItsActorsState() async throws { try await Self.loadOnTheMainActor() }

  @MainActor
  private static func loadOnTheMainActor() async throws {
    final class Model: Codable { var count = 0 }
    let (cache, model) = (try Cache<Model>(), Model())
    try await cache.transaction(readOnly: true) { _ in
      _ = try await cache.getOrLoad("a") {
        await Task.yield()
        model.count += 1
        return model
      }
    }
    model.count += 1
    expect(try cache.get("a")?.count, 1)
  }
}
