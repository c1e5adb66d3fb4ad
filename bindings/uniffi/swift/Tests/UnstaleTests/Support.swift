import Foundation
import XCTest

@testable import Unstale

struct Failure: Error, Equatable {
  var id = UUID()
}

/// The checkout, in whose target/swift the package is assembled.
let checkout = (0..<6).reduce(URL(fileURLWithPath: #filePath)) { url, _ in
  url.deletingLastPathComponent()
}

/// XCTest's own assertions cannot await.
func expect<T: Equatable>(
  _ actual: T, _ expected: T, file: StaticString = #filePath, line: UInt = #line
) {
  XCTAssertEqual(actual, expected, file: file, line: line)
}

/// Expects an error that shows these words, in its case or its message.
func expectError<Result>(
  _ words: String, file: StaticString = #filePath, line: UInt = #line,
  _ call: () async throws -> Result
) async {
  do {
    _ = try await call()
    XCTFail("nothing was thrown", file: file, line: line)
  } catch {
    let text = "\(Mirror(reflecting: error).children.first?.label ?? ""): \(error)"
    XCTAssert(text.contains(words), text, file: file, line: line)
  }
}

func eventually(_ condition: () throws -> Bool) async throws {
  let deadline = ContinuousClock.now + .seconds(60)
  while try !condition() {
    guard ContinuousClock.now < deadline else { throw Failure() }
    try await Task.sleep(for: .milliseconds(1))
  }
}

/// Runs `body` outside this task's transaction.
func elsewhere<T: Sendable>(_ body: @escaping @Sendable () async throws -> T) async throws -> T {
  try await Task.detached(operation: body).value
}

/// Holds up one task until it is opened, or the task is cancelled.
struct Gate {
  private let pipe = AsyncStream.makeStream(of: Never.self)

  func open() { pipe.continuation.finish() }
  func pass() async { for await _ in pipe.stream {} }
}

/// A new database with items 1 to 4, each at price 0.
final class Shop: Sendable {
  static let items = 1...4
  private let folder = FileManager.default.temporaryDirectory.appendingPathComponent("\(UUID())")

  init() async throws {
    try FileManager.default.createDirectory(at: folder, withIntermediateDirectories: true)
    try await connect().execute(
      """
      pragma journal_mode = wal;
      create table item (id integer primary key, price, parent references item deferrable initially deferred);
      insert into item (id, price) values (1, 0), (2, 0), (3, 0), (4, 0)
      """)
  }

  deinit { try? FileManager.default.removeItem(at: folder) }

  func connect() async throws -> SQLite {
    let db = try SQLite(path: folder.appendingPathComponent("shop.db").path)
    try await db.execute(
      "pragma busy_timeout = 1; pragma synchronous = off; pragma foreign_keys = on")
    return db
  }
}

extension SQLite {
  func price(_ id: Int) throws -> Int { try integer("select price from item where id = \(id)") }
}

extension CacheView<Int> {
  @discardableResult
  func price(_ db: SQLite, _ id: Int) async throws -> Int {
    try await getOrLoad("price:\(id)", tags: [.row("item", id)]) { try await db.price(id) }
  }

  func change(_ db: SQLite, to price: Int) async throws {
    try await db.execute("update item set price = \(price) where id = 1")
    try invalidate(tags: [.row("item", 1)])
    try put("price:1", price, tags: [.row("item", 1)])
  }
}
