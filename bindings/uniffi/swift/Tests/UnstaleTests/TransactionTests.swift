import Unstale
import XCTest

final class TransactionTests: XCTestCase {
  private var shop: Shop!

  override func setUp() async throws { shop = try await Shop() }
  override func tearDown() { shop = nil }

  /// A connection, and a cache that holds item 1.
  private func warm() async throws -> (SQLite, Cache<Int>) {
    let (db, cache) = (try await shop.connect(), try Cache<Int>())
    try await cache.price(db, 1)
    return (db, cache)
  }

  func testACommitPublishesWhatOnlyTheTaskAndItsChildrenSawBefore() async throws {
    let (db, cache) = try await warm()
    try await cache.transaction(db) { _ in
      async let child: Void = cache.change(db, to: 5)
      try await child
      expect(try cache.get("price:1"), 5)
      expect(try await elsewhere { try cache.get("price:1") }, 0)
    }
    expect([try cache.get("price:1"), try await shop.connect().price(1)], [5, 5])
  }

  func testAnErrorRollsBackBothAndComesBackAsItself() async throws {
    let ((db, cache), failure) = (try await warm(), Failure())
    await expectError(failure.id.uuidString) {
      try await cache.transaction(db) { _ in
        try await cache.change(db, to: 5)
        throw failure
      }
    }
    expect([try cache.get("price:1"), try await db.price(1)], [0, 0])
  }

  func testTheOldValueIsGoneFromTheInstantTheDatabaseHasTheNewOne() async throws {
    let (db, cache) = try await warm()
    let watched = Watched(db) { expect(try await elsewhere { try await cache.price(db, 1) }, 5) }
    try await cache.transaction(watched) { _ in try await cache.change(db, to: 5) }
  }

  func testCancellationRollsBackAConnectionThatRefusesCancelledTasks() async throws {
    let (db, cache) = try await warm()
    let task = Task {
      try await cache.transaction(Watched(db) {}) { _ in
        try await cache.change(db, to: 5)
        withUnsafeCurrentTask { $0?.cancel() }
        try Task.checkCancellation()
      }
    }
    await expectError("CancellationError") { try await task.value }
    expect([try cache.get("price:1"), try await db.price(1)], [0, 0])
  }

  func testALoadThatEndsJustAfterTheRollbackIsNotStored() async throws {
    let ((db, cache), hasRead, mayEnd, hasEnded) = (try await warm(), Gate(), Gate(), Gate())
    let watched = Watched(db) {
      mayEnd.open()
      await hasEnded.pass()
    }
    await expectError("Failure") {
      try await cache.transaction(watched) { _ in
        try await db.execute("update item set price = 5")
        Task {
          defer { hasEnded.open() }
          return try await cache.getOrLoad("price:2") {
            let price = try await db.price(2)
            hasRead.open()
            await mayEnd.pass()
            return price
          }
        }
        await hasRead.pass()
        throw Failure()
      }
    }
    expect(try cache.get("price:2"), nil)
    expect(cache.stats().rejectedFills, 1)
  }

  func testANestedBlockIsASavepointInBoth() async throws {
    let (db, cache) = try await warm()
    try await cache.transaction(db) { _ in
      try await cache.transaction(db) { _ in try await cache.change(db, to: 5) }
      await expectError("UNIQUE") {
        try await cache.transaction(db) { _ in
          try await cache.change(db, to: 6)
          try await db.execute("insert into item (id) values (1)")
        }
      }
      expect(try await elsewhere { try cache.get("price:1") }, 0)
    }
    expect([try cache.get("price:1"), try await db.price(1)], [5, 5])
  }

  func testALoadIsStoredUntilAnyOfItsConnectionsHasWritten() async throws {
    let ((db, cache), other) = (try await warm(), try await shop.connect())
    try await cache.transaction(db) { _ in
      try await cache.price(db, 2)
      try await db.execute("update item set price = 5 where id > 2")
      expect(try await cache.price(db, 3), 5)
      expect(try await cache.transaction(other) { _ in try await cache.price(db, 4) }, 5)
    }
    expect(try [2, 3, 4].map { try cache.get("price:\($0)") }, [0, nil, nil])
  }

  func testEndingTheTransactionInsideTheBlockIsAnErrorThatInvalidates() async throws {
    let (db, cache) = try await warm()
    for (ending, throwsToo) in [("rollback", false), ("commit", false), ("commit; begin", true)] {
      try await cache.price(db, 1)
      await expectError(throwsToo ? "Failure" : "transaction: the transaction was aborted or ended")
      {
        try await cache.transaction(db) { _ in
          try await cache.change(db, to: 5)
          try await db.execute(ending)
          if throwsToo { throw Failure() }
        }
      }
      expect(try cache.get("price:1"), nil)
    }
  }

  func testAFailedCommitPublishesNothingAndHoldsItsFences() async throws {
    let (db, cache) = try await warm()
    await expectError("FOREIGN KEY") {
      try await cache.transaction(db) { _ in
        try await cache.change(db, to: 5)
        try await db.execute("update item set parent = 99")
      }
    }
    expect(try await cache.price(db, 1), 0)
    expect(try cache.get("price:1"), nil)
  }

  func testWithNoConnectionChangesAreFencedAtOnce() async throws {
    let (db, cache) = try await warm()
    try await cache.transaction { _ in
      try await cache.change(db, to: 5)
      expect(try await elsewhere { try cache.get("price:1") }, nil)
    }
    expect(try cache.get("price:1"), 5)
  }

  func testATaskThatOutlivesItsBlockIsOutsideItAndTheHandleIsOver() async throws {
    let ((db, cache), gate) = (try await warm(), Gate())
    let (handle, straggler) = try await cache.transaction(db) { handle in
      await expectError("begin()") { try handle.commit() }
      let task = Task {
        await gate.pass()
        try cache.put("late", 1)
      }
      return (handle, task)
    }
    gate.open()
    try await straggler.value
    expect(try cache.get("late"), 1)
    await expectError("has ended") { try handle.get("late") }
  }
}

/// Refuses cancelled tasks, as some drivers do, and runs a check just after each transaction.
private final class Watched: TransactionalConnection {
  private let db: any TransactionalConnection
  private let afterEnd: @Sendable () async throws -> Void

  init(_ db: SQLite, afterEnd: @escaping @Sendable () async throws -> Void) {
    (self.db, self.afterEnd) = (db, afterEnd)
  }

  func hasWritten() async throws -> Bool { try await db.hasWritten() }

  func execute(_ sql: String) async throws {
    try Task.checkCancellation()
    try await db.execute(sql)
    if sql == "COMMIT" || sql == "ROLLBACK" { try await afterEnd() }
  }
}
