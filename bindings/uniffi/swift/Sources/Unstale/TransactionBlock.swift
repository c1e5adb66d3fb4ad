/// `Cache.transaction`: ending the database's transaction and the cache's together.
struct TransactionBlock {
  private enum Kind {
    case unconnected
    case nested(Session, savepoint: String)
    /// The marker is a savepoint that lasts as long as the transaction does, and so shows whether it has.
    case outermost(Session, marker: String)
  }

  private static let brokenSavepoint = CacheError.transaction(
    "a nested transaction block could not be ended cleanly, so the transaction is rolled back; "
      + "do not interleave nested blocks from several tasks")

  let block: Block
  private let kind: Kind

  init(
    _ store: Store, _ origin: Origin, _ connection: (any TransactionalConnection)?,
    _ readOnly: Bool, _ snapshot: Bool
  ) async throws {
    let ambient = origin.writingBlock
    func begin(_ kind: RawBlockKind, _ session: Session?) throws -> Block {
      let options = RawBlockOptions(
        kind: kind, readOnly: readOnly, snapshot: snapshot, joined: false, publishes: true)
      let raw = try native { try store.raw.begin(options: options, scope: origin.scope) }
      return Block(raw, session: session, parent: ambient)
    }
    guard let connection else {
      // Inside another block its writes may be on that block's connection, so they wait for it.
      (block, kind) = (
        try ambient?.nest(.eager, parent: ambient) ?? begin(.eager, nil), .unconnected
      )
      return
    }
    let around = ambient.map { Array(sequence(first: $0) { $0.parent?.nearestOpen }) } ?? []
    if let outer = around.first(where: { $0.session?.connection === connection }),
      let session = outer.session
    {
      // The cache's comes first, so that no other task can open one meanwhile.
      let nested = try outer.nest(.deferred, parent: ambient)
      do {
        (block, kind) = (nested, .nested(session, savepoint: try await session.openSavepoint()))
      } catch {
        try? nested.end(RawBlock.commit)
        throw error
      }
      return
    }
    let session = Session(connection, around: around.lazy.compactMap(\.session).first)
    // The cache's comes first, since `begin` may take the database's snapshot.
    let outermost = try begin(.deferred, session)
    try await connection.begin()
    do {
      (block, kind) = (outermost, .outermost(session, marker: try await session.openSavepoint()))
    } catch {
      try? await Task { try await connection.rollback() }.value
      throw error
    }
  }

  func succeed() async throws {
    switch kind {
    case .unconnected: try block.end(RawBlock.commit)
    case .nested(let session, let savepoint): try await end(savepoint, session, undoes: false)
    case .outermost(let session, let marker): try await commit(session, marker)
    }
  }

  /// The body's own error says more than one from cleaning up after it.
  func fail() async {
    switch kind {
    case .unconnected: try? block.end(RawBlock.rollback)
    case .nested(let session, let savepoint): try? await end(savepoint, session, undoes: true)
    case .outermost(let session, let marker):
      session.isRollingBack.update { $0 = true }
      let isIntact = (try? await session.connection.execute("ROLLBACK TO \(marker)")) != nil
      await rollBack(session, isUncommitted: isIntact && !session.isBroken.value)
    }
  }

  private func end(_ savepoint: String, _ session: Session, undoes: Bool) async throws {
    let raw = try block.usable
    do {
      guard try native({ try raw.isInnermost() }) else { throw Self.brokenSavepoint }
      if undoes { try await session.connection.execute("ROLLBACK TO \(savepoint)") }
      try await session.connection.execute("RELEASE \(savepoint)")
    } catch {
      // What the database kept is unknown, so the staged work stays, to be invalidated.
      session.isBroken.update { $0 = true }
      try? block.end(RawBlock.commit)
      throw error
    }
    try block.end(undoes ? RawBlock.rollback : RawBlock.commit)
  }

  private func commit(_ session: Session, _ marker: String) async throws {
    do {
      try await prepare(session, marker)
    } catch {
      await rollBack(session, isUncommitted: false)
      throw error
    }
    do {
      try await session.connection.commit()
    } catch {
      try? block.end(RawBlock.abandon)
      try? await session.connection.rollback()
      throw error
    }
    try block.end(RawBlock.commit)
  }

  private func prepare(_ session: Session, _ marker: String) async throws(CacheError) {
    let isInnermost = try native { try block.raw.isInnermost() }
    guard isInnermost, !session.isBroken.value else { throw Self.brokenSavepoint }
    do {
      try await session.connection.execute("RELEASE \(marker)")
    } catch {
      throw .transaction(
        "the transaction was aborted or ended inside its block, so the cache's changes were "
          + "invalidated; let the block end it, and run a statement that may fail in a nested "
          + "block (\(error))")
    }
    try await block.prepare(sourceID: nil)
  }

  /// Invalidates the block's changes, unless it is certain that none was committed inside it.
  private func rollBack(_ session: Session, isUncommitted: Bool) async {
    session.isRollingBack.update { $0 = true }
    let isRolledBack = (try? await session.connection.rollback()) != nil
    try? block.end(isUncommitted && isRolledBack ? RawBlock.rollback : RawBlock.invalidateStaged)
  }
}
