package unstale

import org.junit.jupiter.api.Assertions.assertEquals
import org.junit.jupiter.api.Assertions.assertTrue
import org.junit.jupiter.api.Test
import org.junit.jupiter.api.condition.EnabledOnOs
import org.junit.jupiter.api.condition.OS
import org.junit.jupiter.params.ParameterizedTest
import org.junit.jupiter.params.provider.EnumSource
import java.io.File
import java.sql.Connection
import java.util.concurrent.atomic.AtomicInteger
import kotlin.random.Random

private const val WRITES = 300

class UnderLoadTest {
    private val cache = Cache(Codec.STRING)
    private val stale = AtomicInteger()
    private val dirty = AtomicInteger()

    /** Committed prices only rise, and every price that is rolled back is negative. */
    @ParameterizedTest
    @EnumSource
    fun `no read is stale or dirty`(engine: Engine) = Shop(engine).use { shop ->
        val writers = List(2) { seed -> shop.connect().let { onThread { write(it, Random(seed)) }.second } }
        val isOver = { writers.all { it.isDone } }
        val readers = List(3) { seed -> shop.connect().let { onThread { read(it, Random(seed), isOver) }.second } }
        (writers + readers).forEach { it.get() }
        println("$engine: ${cache.stats()}")
        assertEquals("0 stale, 0 dirty", "$stale stale, $dirty dirty")
        assertTrue(cache.stats().run { hits > 0 && invalidations > 0 })
    }

    private fun write(db: Connection, random: Random) = repeat(WRITES) {
        val id = random.nextInt(Shop.ITEMS) + 1
        val isDoomed = random.nextInt(3) == 0
        try {
            cache.transaction(db) {
                db.run("update item set price = ${if (isDoomed) "-1" else "price + 1"} where id = $id")
                // On a miss this loads the uncommitted price, before anything is staged.
                cache.price(db, id)
                cache.invalidate(row("item", id))
                if (random.nextBoolean()) cache.put("price:$id", db.price(id), listOf(row("item", id)))
                if (isDoomed) throw Failure()
            }
        } catch (_: Failure) {
            Thread.yield()
        }
    }

    private fun read(db: Connection, random: Random, isOver: () -> Boolean) {
        while (!isOver()) {
            val id = random.nextInt(Shop.ITEMS) + 1
            val committed = db.price(id).toInt()
            val isInBlock = random.nextInt(4) == 0
            val served = (if (isInBlock) cache.transaction(db) { cache.price(db, id) } else cache.price(db, id)).toInt()
            if (served < committed) (if (served < 0) dirty else stale).incrementAndGet()
        }
    }

    @Test
    @EnabledOnOs(OS.LINUX)
    fun `native memory stays flat over many transactions`() {
        val count = System.getenv("UNSTALE_TRANSACTIONS")?.toInt() ?: 100_000
        transact(100_000)
        val sizes = listOf(residentBytes()) + List(4) { transact(count / 4).let { residentBytes() } }
        val growths = sizes.zipWithNext { before, after -> after - before }
        println("Each quarter of $count transactions grew the process by ${growths.map { it / 1024 }} KiB")
        // A leak shows in every quarter, while the JVM's own memory grows in steps.
        assertTrue(growths.min() < 150L * count / 4, "$growths bytes")
    }

    private fun transact(count: Int) = List(2) { half ->
        onThread {
            repeat(count / 2) { number ->
                cache.begin().use {
                    it.put("$half:${number % 100}", "1")
                    if (number % 4 != 0) it.commit()
                }
            }
        }.second
    }.forEach { it.get() }

    private fun residentBytes() =
        File("/proc/self/status").readLines().single { it.startsWith("VmRSS") }.filter(Char::isDigit).toLong() * 1024
}
