package unstale

import kotlinx.serialization.builtins.ListSerializer
import kotlinx.serialization.builtins.serializer
import kotlinx.serialization.json.Json
import org.junit.jupiter.api.Assertions.assertArrayEquals
import org.junit.jupiter.api.Assertions.assertEquals
import org.junit.jupiter.api.Assertions.assertFalse
import org.junit.jupiter.api.Assertions.assertNotEquals
import org.junit.jupiter.api.Assertions.assertNull
import org.junit.jupiter.api.Assertions.assertTrue
import org.junit.jupiter.api.Test
import org.junit.jupiter.api.assertThrows
import java.math.BigDecimal
import java.time.Duration
import java.time.Instant
import java.time.LocalDate
import java.util.UUID

class CacheTest {
    private val cache = Cache(Codec.STRING)

    @Test
    fun `keys and values of any length and alphabet hit, and count once`() {
        val lengths = listOf(0, 1, 341, 342, 682, 683, 2047, 2048, 2049, 16_000)
        val texts = lengths.flatMap { n -> listOf("a", "é", "€", "😀", "\u0000").map { it.repeat(n) } }
        for (text in texts) {
            cache.put(text, "short")
            assertEquals("short", cache[text])
            cache.put("short", text)
            assertEquals(text, cache["short"])
            assertEquals(text, cache.getOrLoad("short") { error("a miss") })
            assertNull(cache["$text!"])
        }
        assertEquals(listOf(3L * texts.size, 1L * texts.size), cache.stats().run { listOf(hits, misses) })
    }

    @Test
    fun `half a surrogate pair is refused and never taken for a question mark`() {
        cache.put("a?", "other")
        assertRefused<IllegalArgumentException>("surrogate") { cache["a\uD800"] }
        assertRefused<IllegalArgumentException>("surrogate") { cache.put("a\uD800", "value") }
        assertRefused<IllegalArgumentException>("surrogate") { cache.put("a", "\uD800") }
    }

    @Test
    fun `bad arguments are named`() {
        val negative = Duration.ofMillis(-1)
        assertRefused<IllegalArgumentException>("maxEntries") { Cache(Codec.STRING, -1) }
        assertRefused<IllegalArgumentException>("replicaLag") { Cache.builder(Codec.STRING).replicaLag(negative).build() }
        assertRefused<IllegalArgumentException>("ttl") { cache.put("a", "1", ttl = negative) }
        assertRefused<IllegalArgumentException>("ttl") { cache.put("a", "1", ttl = Cache.FOREVER.minusDays(1).negated()) }
        assertRefused<IllegalArgumentException>("timeout") { cache.sync(negative) }
        assertRefused<IllegalArgumentException>("table") { cache.invalidate(table(" ")) }
        assertRefused<IllegalArgumentException>("primary key") { row("item") }
    }

    @Test
    fun `changing a value changes nobody else's`() {
        val bytes = Cache(Codec.BYTES)
        byteArrayOf(1).also { bytes.put("a", it) }.fill(2)
        bytes["a"]!!.fill(3)
        assertArrayEquals(byteArrayOf(1), bytes["a"])
    }

    @Test
    fun `null is cached like any other value`() {
        val prices = Cache(Codec.json<Map<String, Int>?>())
        assertNull(prices.getOrLoad("unknown") { null })
        assertNull(prices.getOrLoad("unknown") { error("a miss") })
        assertTrue("unknown" in prices)
        assertFalse("other" in prices)
    }

    @Test
    fun `a codec's exception reaches the caller, and frees the load`() {
        val numbers = Cache(Codec.of(Json, ListSerializer(Double.serializer())))
        assertRefused<IllegalArgumentException>("NaN") { numbers.getOrLoad("a") { listOf(Double.NaN) } }
        numbers.getOrLoad("a") { listOf(1.5) }
        assertEquals(listOf(1.5), numbers["a"])
    }

    @Test
    fun `weight is the bytes of keys and values`() {
        val small = Cache.builder(Codec.STRING).maxWeight(100).build()
        repeat(20) { small.put("k${'a' + it}", "x".repeat(18)) }
        assertEquals(5, small.stats().entries)
    }

    @Test
    fun `spellings of one row are one tag`() {
        val spellings = listOf(10003L, "10003", 10003.0, BigDecimal("10003.00"), BigDecimal("1.0003E+4"), 10003u, 10003.toBigInteger())
        assertEquals(setOf(row("item", 10003)), spellings.map { row("public.Item", it) }.toSet())
        UUID.randomUUID().let { assertEquals(row("item", it), row("item", "{$it}".uppercase())) }
        assertEquals(row("day", "2024-02-29", 1), row("day", LocalDate.of(2024, 2, 29), true))
        assertEquals(table("item"), row("item", Instant.EPOCH))
        assertNotEquals(table("item"), tag("item"))
    }

    @Test
    fun `a predicate that throws clears the cache`() {
        listOf("a", "b").forEach { cache.put(it, "1") }
        Logs().use { logs ->
            cache.invalidateWhere { key, _ -> if (key == "a") throw StackOverflowError() else false }
            assertTrue("predicate" in logs.messages.single())
        }
        assertEquals(0, cache.stats().entries)
    }

    @Test
    fun `a loader that reads another cache is warned about once`() {
        val other = Cache(Codec.STRING)
        Logs().use { logs ->
            repeat(2) { cache.getOrLoad("a") { other["b"].orEmpty() } }
            assertTrue("another cache" in logs.messages.single())
        }
    }

    @Test
    fun `a closed cache is an error to use, and what was under way can end`() {
        val ticket = cache.ticket()
        val transaction = cache.begin().apply { put("a", "1") }
        assertEquals("2", cache.getOrLoad("b") { "2".also { repeat(2) { cache.close() } } })
        val calls = listOf<() -> Any?>(
            { cache["a"] },
            { cache["a".repeat(1000)] },
            { cache.getOrLoad("a") { throw Failure() } },
            { cache.put("a", "1") },
            { cache.fill("a", "1", ticket) },
            { cache.invalidate("a") },
            { cache.invalidateWhere { _, _ -> true } },
            { cache.transaction { throw Failure() } },
            { cache.begin() },
            { cache.sync() },
            { transaction["a"] },
            cache::ticket,
            cache::clear,
        )
        calls.forEach { assertRefused<ClosedException>("\"default\" is closed") { it() } }
        transaction.commit()
        assertEquals(0, cache.stats().entries)
    }

    @Test
    fun `a closed transaction is an error to use`() {
        val transaction = cache.begin()
        val savepoint = transaction.savepoint()
        transaction.put("a", "1")
        repeat(2) { transaction.close() }
        val calls = listOf({ transaction["a"] }, transaction::ticket, transaction::clear, transaction::commit, savepoint::release)
        calls.forEach { assertRefused<TransactionException>("has ended") { it() } }
        savepoint.close()
        assertNull(cache["a"])
    }

    @Test
    fun `a transaction that is freed as it is passed to the native side is an error, not a crash`() {
        val scope = cache.transaction { Origin(null).scope }
        assertRefused<TransactionException>("has ended") { native { cache.store.raw.read("a", scope, true) } }
    }

    @Test
    fun `closing rolls a savepoint back, and abandons a prepared transaction`() {
        cache.begin().use { transaction ->
            transaction.savepoint().use { transaction.put("undone", "1") }
            assertNull(transaction["undone"])
            transaction.invalidate("held")
            transaction.prepare()
        }
        assertFalse(cache.fill("held", "1", cache.ticket()))
        assertTrue(cache.fill("undone", "1", cache.ticket()))
    }

    @Test
    fun `a block's handle cannot end it, or outlive it`() {
        val handle = cache.transaction { it.also { assertRefused<TransactionException>("begin()", it::commit) } }
        assertThrows<TransactionException> { handle.put("a", "1") }
    }

    @Test
    fun `closing and collecting caches under their readers does no harm`() {
        repeat(20) {
            val doomed = Cache(Codec.STRING).apply { put("a", "1") }
            val read = { assertThrows<ClosedException> { while (true) assertEquals("1", doomed["a"]) } }
            val readers = List(2) { onThread(read).second }
            System.gc()
            doomed.close()
            readers.forEach { it.get() }
        }
    }
}
