/// A transaction, or a savepoint in one.
final class Block: Sendable {
  let raw: RawBlock
  let session: Session?
  /// The ambient block when this one began.
  let parent: Block?
  /// The block that this one is a savepoint in.
  private let outer: Block?
  private let hasEnded = Locked(false)

  init(_ raw: RawBlock, session: Session? = nil, parent: Block? = nil, outer: Block? = nil) {
    (self.raw, self.session, self.parent, self.outer) = (raw, session, parent, outer)
  }

  var isOpen: Bool { !hasEnded.value && outer?.isOpen != false }
  var nearestOpen: Block? { isOpen ? self : parent?.nearestOpen }

  /// What a call may use. The core would take an ended savepoint for its transaction.
  var usable: RawBlock {
    get throws(CacheError) {
      guard isOpen else { throw .transaction("the transaction or savepoint has ended") }
      return raw
    }
  }

  func nest(_ kind: RawBlockKind, parent: Block?) throws(CacheError) -> Block {
    Block(try native { try raw.nest(kind: kind) }, session: session, parent: parent, outer: self)
  }

  func prepare(sourceID: String?) async throws(CacheError) {
    if try native({ try raw.prepare(sourceId: sourceID) }) {
      try await offload { [raw] in try raw.awaitPeers() }
    }
  }

  func end(_ how: (RawBlock) -> () throws -> Void) throws(CacheError) {
    let raw = try usable
    hasEnded.update { $0 = true }
    try native { try how(raw)() }
  }
}
