// `make bench-swift`: the method is in docs/benchmarks.md.

import Foundation
import Unstale

struct Price: Codable { let id, cents: Int }

func run() throws {
  let (rounds, passes) = (15, 100)
  let keys = (0..<1000).map { "price:\($0)" }
  let (strings, objects) = (try Cache<String>(), try Cache<Price>())
  for (id, key) in keys.enumerated() {
    try strings.put(key, "12345.67", tags: [.row("item", id)])
    try objects.put(key, Price(id: id, cents: 1499), tags: [.row("item", id)])
  }
  let contenders: KeyValuePairs<String, (String) throws -> Bool> = [
    "An empty uniffi call with no arguments": { _ in EmptyCall.withoutArguments() == () },
    "An empty uniffi method from a string to bytes": {
      !EmptyCall.likeGet(on: strings, $0).isEmpty
    },
    "get, a string": { try strings.get($0) != nil },
    "get, two fields of JSON": { try objects.get($0) != nil },
  ]
  var best = contenders.map { _ in Double.infinity }
  for _ in 0..<rounds {
    for (index, (_, call)) in contenders.enumerated() {
      let span = try ContinuousClock().measure {
        for _ in 0..<passes { for key in keys where try !call(key) { fatalError("a miss") } }
      }
      best[index] = min(best[index], span / .nanoseconds(passes * keys.count))
    }
  }
  for ((name, _), nanos) in zip(contenders, best) {
    let figures = String(format: "%7.1f ns %7.2fx %6.2fx", nanos, nanos / best[0], nanos / best[1])
    print(name.padding(toLength: 48, withPad: " ", startingAt: 0), figures)
  }
}

try run()
