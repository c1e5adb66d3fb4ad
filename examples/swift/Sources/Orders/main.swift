import Unstale

let db = try SQLite(path: ":memory:")
try await db.execute("create table item (id integer primary key, cents integer)")
try await db.execute("insert into item values (7, 1499)")

struct Price: Codable { let cents: Int }

let prices = try Cache<Price>(maxEntries: 10_000, ttl: .seconds(600))

func price(_ id: Int) async throws -> Price {
  try await prices.getOrLoad("price:\(id)", tags: [.row("item", id)]) {
    Price(cents: try await db.integer("select cents from item where id = \(id)"))
  }
}

print(try await price(7).cents)  // 1499
try await prices.transaction(db) { _ in  // commits or rolls back db and the cache together
  try await db.execute("update item set cents = 2099 where id = 7")
  try prices.invalidate(tags: [.row("item", 7)])
}
print(try await price(7).cents)  // 2099

struct ChangeOfMind: Error {}

do {
  try await prices.transaction(db) { _ in
    try await db.execute("update item set cents = 1 where id = 7")
    try prices.invalidate(tags: [.row("item", 7)])
    print(try await price(7).cents)  // 1
    throw ChangeOfMind()
  }
} catch is ChangeOfMind {
  print(try await price(7).cents)  // 2099
}

func raiseByHand() async throws {
  let transaction = try prices.begin()
  try await db.execute("begin; update item set cents = 2499 where id = 7")
  try transaction.invalidate(tags: [.row("item", 7)])
  try await transaction.prepare()
  try await db.execute("commit")  // if this throws, the dropped transaction is abandoned
  try transaction.commit()
}

try await raiseByHand()
print(try await price(7).cents)  // 2499

do {
  let feed = try DebeziumFeed(keys: ["item": ["id"]])
  defer { feed.close() }
  print("This build has feeds.")
} catch {
  if case .feed(let message) = error { print(message) }
}
