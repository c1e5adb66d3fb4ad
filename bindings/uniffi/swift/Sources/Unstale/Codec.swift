import Foundation

/// Turns values into the bytes that a cache stores, and back.
///
/// Each read decodes a value of its own, so no reader can change what another gets.
public struct Codec<Value>: Sendable {
  private let encoder: @Sendable (Value) throws -> Data
  private let decoder: @Sendable (Data) throws -> Value

  public init(
    encode: @escaping @Sendable (Value) throws -> Data,
    decode: @escaping @Sendable (Data) throws -> Value
  ) {
    (encoder, decoder) = (encode, decode)
  }

  func encode(_ value: Value) throws(CacheError) -> Data {
    do { return try encoder(value) } catch { throw .coding(error) }
  }

  func decode(_ bytes: Data) throws(CacheError) -> Value {
    do { return try decoder(bytes) } catch { throw .coding(error) }
  }
}

extension Codec where Value: Codable {
  /// `Data` as it is, a `String` as UTF-8, and anything else as JSON.
  static var standard: Self {
    let data = Codec<Data>(encode: { $0 }, decode: { $0 })
    let string = Codec<String>(
      encode: { Data($0.utf8) }, decode: { String(decoding: $0, as: UTF8.self) })
    return data as? Self ?? string as? Self ?? json
  }

  private static var json: Self {
    let (encoder, decoder) = (JSONEncoder(), JSONDecoder())
    encoder.nonConformingFloatEncodingStrategy = .convertToString(
      positiveInfinity: "inf", negativeInfinity: "-inf", nan: "nan")
    decoder.nonConformingFloatDecodingStrategy = .convertFromString(
      positiveInfinity: "inf", negativeInfinity: "-inf", nan: "nan")
    return Self(
      encode: { try encoder.encode($0) }, decode: { try decoder.decode(Value.self, from: $0) })
  }
}
