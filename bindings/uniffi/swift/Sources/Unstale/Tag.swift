import Foundation

/// Something that entries depend on. Spellings that may mean the same row are equal.
public struct Tag: Sendable {
  let raw: RawTag

  /// A plain string tag, compared exactly. A string literal is one too.
  public static func named(_ name: String) -> Tag { Tag(raw: .named(name: name)) }

  /// Every row of a table.
  public static func table(_ name: String) -> Tag { Tag(raw: .table(name: name)) }

  /// One row, by the parts of its primary key in declared order.
  ///
  /// Numbers, strings, `Data` and UUIDs name a row. Any other part gives the tag of the whole table.
  public static func row(_ table: String, _ first: Any, _ rest: Any...) -> Tag {
    row(table, key: [first] + rest)
  }

  /// One row, by a primary key of any length.
  public static func row(_ table: String, key: [Any]) -> Tag {
    Tag(raw: .row(table: table, key: key.map(keyPart)))
  }

  private static func keyPart(_ part: Any) -> RawKeyPart {
    switch part {
    case let integer as any BinaryInteger: .text(text: integer.description)
    case let text as any StringProtocol: .text(text: text.description)
    case let uuid as UUID: .text(text: uuid.uuidString)
    case let decimal as Decimal: .text(text: decimal.description)
    case let flag as Bool: .text(text: flag ? "1" : "0")
    case let number as Double: .real(number: number)
    case let bytes as Data: .binary(bytes: bytes)
    case let bytes as [UInt8]: .binary(bytes: Data(bytes))
    default: .unknown
    }
  }
}

extension Tag: Hashable, CustomStringConvertible, ExpressibleByStringInterpolation {
  public init(stringLiteral name: String) { self = .named(name) }

  public var description: String { rawDescribe(tag: raw) }

  // By bytes, as in the cache: Swift's strings would equate two encodings of an accent.
  public static func == (one: Tag, other: Tag) -> Bool {
    one.description.utf8.elementsEqual(other.description.utf8)
  }

  public func hash(into hasher: inout Hasher) { hasher.combine(description) }
}

/// Inside a loader, adds tags that are known only after reading. Elsewhere it does nothing.
public func dependsOn(_ tags: [Tag]) throws(CacheError) {
  try native { try Frame.current.get()?.load?.raw.dependsOn(tags: tags.map(\.raw)) }
}
