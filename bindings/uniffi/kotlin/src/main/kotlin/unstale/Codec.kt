package unstale

/**
 * Turns values into the bytes that a cache stores, and back.
 *
 * Each read decodes a value of its own, so no reader can change what another gets. Any thread may
 * call a codec.
 */
public interface Codec<V> {
    /** The cache copies the result. */
    public fun encode(value: V): ByteArray

    /** [bytes] is the codec's to keep. */
    public fun decode(bytes: ByteArray): V

    public companion object {
        /** Bytes as they are. */
        @JvmField
        public val BYTES: Codec<ByteArray> =
            object : Codec<ByteArray> {
                override fun encode(value: ByteArray) = value

                override fun decode(bytes: ByteArray) = bytes
            }

        /** Strings as UTF-8. */
        @JvmField
        public val STRING: Codec<String> =
            object : Codec<String> {
                override fun encode(value: String) = utf8(value)

                override fun decode(bytes: ByteArray) = String(bytes)
            }
    }
}

/** Refuses what has no UTF-8 form, which the JVM would turn into a question mark. */
internal fun utf8(text: String): ByteArray =
    if (text.none(Char::isSurrogate)) text.toByteArray() else native { text.encodeToByteArray(throwOnInvalidSequence = true) }
