import Foundation
import XCTest

@testable import Unstale

final class UnderLoadTests: XCTestCase {
  /// Committed prices only rise, and every price that is rolled back is negative.
  func testNoReadIsStaleOrDirty() async throws {
    let (shop, cache, writersLeft) = (try await Shop(), try Cache<Int>(), Locked(2))
    // While one connection is open, no other has to recover or clean up the log, which locks it.
    let keeper = try await shop.connect()
    expect(try await keeper.price(1), 0)
    let faults = try await withThrowingTaskGroup(of: [String].self) { group in
      for _ in 0..<2 {
        let db = try await shop.connect()
        group.addTask {
          defer { writersLeft.update { $0 -= 1 } }
          for number in 0..<300 { try await write(number, db, cache) }
          return []
        }
      }
      for _ in 0..<3 {
        let db = try await shop.connect()
        group.addTask { try await read(db, cache) { writersLeft.value == 0 } }
      }
      return try await group.reduce([], +)
    }
    print(cache.stats())
    expect(faults, [])
    expect(try await keeper.integer("select sum(price) from item"), 400)
    XCTAssert(cache.stats().hits > 0 && cache.stats().invalidations > 0)
  }

  #if os(Linux)
    func testNativeMemoryStaysFlatOverManyTransactions() async throws {
      let count = try number(
        ProcessInfo.processInfo.environment["UNSTALE_TRANSACTIONS"] ?? "100000")
      let cache = try Cache<String>()
      try await transact(cache, 20_000)
      let before = try residentBytes()
      try await transact(cache, count)
      let growth = try residentBytes() - before
      print("\(count) transactions grew the process by \(growth / 1024) KiB")
      // The smallest leak is one 32-byte allocation for each.
      XCTAssertLessThan(growth, 2_000_000)
    }
  #endif
}

private func write(_ number: Int, _ db: SQLite, _ cache: Cache<Int>) async throws {
  let (id, isDoomed) = (number % Shop.items.count + 1, number % 3 == 0)
  do {
    try await cache.transaction(db) { _ in
      try await db.execute(
        "update item set price = \(isDoomed ? "-1" : "price + 1") where id = \(id)")
      // On a miss this loads the uncommitted price, before anything is staged.
      try await cache.price(db, id)
      try cache.invalidate(tags: [.row("item", id)])
      if number % 5 < 2 {
        try cache.put("price:\(id)", await db.price(id), tags: [.row("item", id)])
      }
      if isDoomed { throw Failure() }
    }
  } catch is Failure {
    await Task.yield()
  } catch let failure as SQLite.Failure where failure.message.contains("locked") {
    // Waiting inside SQLite would hold up the thread that the other writer needs.
    try await write(number, db, cache)
  }
}

private func read(_ db: SQLite, _ cache: Cache<Int>, until isOver: () -> Bool) async throws
  -> [String]
{
  var (faults, number) = ([String](), 0)
  while !isOver() {
    number += 1
    let id = number % Shop.items.count + 1
    let committed = try await db.price(id)
    let served =
      number % 5 == 0
      ? try await cache.transaction(db) { _ in try await cache.price(db, id) }
      : try await cache.price(db, id)
    if served < committed { faults.append(served < 0 ? "dirty" : "stale") }
    await Task.yield()
  }
  return faults
}

private func transact(_ cache: Cache<String>, _ count: Int) async throws {
  @Sendable func run(_ half: Int) throws {
    for number in 0..<count / 2 {
      let transaction = try cache.begin()
      try transaction.put("\(half):\(number % 100)", "1")
      if number % 4 != 0 { try transaction.commit() }
    }
  }
  async let first: Void = run(0)
  try run(1)
  try await first
}

private func residentBytes() throws -> Int {
  let status = try XCTUnwrap(FileHandle(forReadingAtPath: "/proc/self/status")?.availableData)
  let line = String(decoding: status, as: UTF8.self).firstMatch(of: /VmRSS:\s*(\d+)/)
  return try number(XCTUnwrap(line).1) * 1024
}
