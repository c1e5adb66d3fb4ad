package unstale

import com.sun.jna.Native
import com.sun.jna.Pointer
import unstale.internal.RawCache
import unstale.internal.rawHit
import java.lang.ref.Reference
import java.nio.ByteBuffer
import java.nio.ByteOrder

/** A thread's native memory for a key and its value, with which a hit crosses once. */
internal class HitBuffer {
    private val request = ByteBuffer.allocateDirect(HEADER_BYTES + CAPACITY).order(ByteOrder.nativeOrder())
    private val address = Pointer.nativeValue(Native.getDirectBufferPointer(request))
    private val memory = request.position(HEADER_BYTES).slice()

    /** [cacheAddress] is that of [cache]. Returns null, the value, [LONG_KEY] or [LONG_VALUE]. */
    fun read(cache: RawCache, cacheAddress: Long, key: String, countsMiss: Boolean): ByteArray? {
        if (key.length > MAX_KEY_CHARS) return LONG_KEY
        request.putLong(0, cacheAddress).putLong(8, CAPACITY.toLong())
        request.putLong(16, write(key).toLong()).putLong(24, if (countsMiss) 1 else 0)
        val length = native { rawHit(address) }
        // Only the collector frees either, so both addresses have been valid until here.
        Reference.reachabilityFence(cache)
        Reference.reachabilityFence(request)
        return when {
            length < 0 -> null
            length > CAPACITY -> LONG_VALUE
            else -> ByteArray(length).also { memory.clear().get(it) }
        }
    }

    private fun write(key: String): Int {
        for (index in key.indices) {
            val code = key[index].code
            if (code >= 0x80) return memory.clear().put(utf8(key)).position()
            memory.put(index, code.toByte())
        }
        return key.length
    }

    companion object {
        /** The size of `Header` in hit.rs. */
        private const val HEADER_BYTES = 32

        /** Small, since every virtual thread gets one. A larger value takes longer to decode than to fetch. */
        private const val CAPACITY = 2048

        /** A char is at most three bytes of UTF-8. */
        private const val MAX_KEY_CHARS = CAPACITY / 3

        /** Nothing was read. */
        val LONG_KEY = ByteArray(0)

        /** A hit was counted, and the value must be fetched by the ordinary call. */
        val LONG_VALUE = ByteArray(0)

        val OF_THREAD: ThreadLocal<HitBuffer> =
            object : ThreadLocal<HitBuffer>() {
                override fun initialValue() = HitBuffer()
            }
    }
}
