// Apart from Codec, so that only applications that call these need kotlinx.serialization.
@file:JvmName("SerializationCodecs")

package unstale

import kotlinx.serialization.BinaryFormat
import kotlinx.serialization.KSerializer
import kotlinx.serialization.StringFormat
import kotlinx.serialization.json.Json
import kotlinx.serialization.serializer

/** JSON by kotlinx.serialization, for a `@Serializable` type. */
public inline fun <reified V> Codec.Companion.json(json: Json = Json): Codec<V> = of(json, json.serializersModule.serializer())

/** Any text format of kotlinx.serialization. */
public fun <V> Codec.Companion.of(format: StringFormat, serializer: KSerializer<V>): Codec<V> = object : Codec<V> {
    override fun encode(value: V) = utf8(format.encodeToString(serializer, value))

    override fun decode(bytes: ByteArray) = format.decodeFromString(serializer, String(bytes))
}

/** Any binary format of kotlinx.serialization, such as CBOR or Protocol Buffers. */
public fun <V> Codec.Companion.of(format: BinaryFormat, serializer: KSerializer<V>): Codec<V> = object : Codec<V> {
    override fun encode(value: V) = format.encodeToByteArray(serializer, value)

    override fun decode(bytes: ByteArray) = format.decodeFromByteArray(serializer, bytes)
}
