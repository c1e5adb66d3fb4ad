import Foundation

/// The native cache, and plain reads of its bytes.
final class Store: Sendable {
  /// The most that Swift puts on the stack. A larger value takes longer to decode than to fetch.
  private static let requestSize = 1024
  /// The size of `Header` in hit.rs.
  private static let headerSize = 32
  private static let bufferSize = requestSize - headerSize

  let raw: RawCache
  private let address: Int64

  init(_ raw: RawCache) { (self.raw, address) = (raw, raw.address()) }

  func get(_ key: String, handle: Block?) throws(CacheError) -> Data? {
    if isPlain(key, handle) { return try hit(key, countsMiss: true) }
    return try read(key, scope: Origin(handle).scope, isUse: true)
  }

  /// The short way to a hit, for a caller that goes on to read through if there is none.
  func quickHit(_ key: String, handle: Block?) throws(CacheError) -> Data? {
    if isPlain(key, handle) { return try hit(key, countsMiss: false) }
    return nil
  }

  func read(_ key: String, scope: RawScope, isUse: Bool) throws(CacheError) -> Data? {
    let step = try native { try raw.read(key: key, scope: scope, isUse: isUse) }
    if case .hit(let value) = step { return value }
    return nil
  }

  private func isPlain(_ key: String, _ handle: Block?) -> Bool {
    handle == nil && key.utf8.count <= Self.bufferSize && Frame.current.get() == nil
  }

  private func hit(_ key: String, countsMiss: Bool) throws(CacheError) -> Data? {
    var (key, isLong) = (key, false)
    let value = try native {
      try withUnsafeTemporaryAllocation(byteCount: Self.requestSize, alignment: 8) {
        request -> Data? in
        let buffer = UnsafeMutableRawBufferPointer(rebasing: request[Self.headerSize...])
        let keyLength = key.withUTF8 { bytes in
          buffer.copyMemory(from: UnsafeRawBufferPointer(bytes))
          return bytes.count
        }
        request.storeBytes(of: address, toByteOffset: 0, as: Int64.self)
        request.storeBytes(of: Int64(Self.bufferSize), toByteOffset: 8, as: Int64.self)
        request.storeBytes(of: Int64(keyLength), toByteOffset: 16, as: Int64.self)
        request.storeBytes(of: countsMiss ? 1 : 0, toByteOffset: 24, as: Int64.self)
        // The request is this call's alone, and the cache is kept alive across it.
        let length = try withExtendedLifetime(raw) {
          try rawHit(request: Int64(Int(bitPattern: request.baseAddress)))
        }
        isLong = length > Self.bufferSize
        guard length >= 0, !isLong, let start = buffer.baseAddress else { return nil }
        return Data(bytes: start, count: Int(length))
      }
    }
    guard isLong else { return value }
    return try read(key, scope: RawScope(block: nil, loader: nil), isUse: false)
  }
}
