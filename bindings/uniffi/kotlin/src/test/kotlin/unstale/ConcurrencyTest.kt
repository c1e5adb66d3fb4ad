package unstale

import kotlinx.coroutines.CompletableDeferred
import kotlinx.coroutines.CoroutineScope
import kotlinx.coroutines.CoroutineStart
import kotlinx.coroutines.Dispatchers
import kotlinx.coroutines.Job
import kotlinx.coroutines.async
import kotlinx.coroutines.awaitAll
import kotlinx.coroutines.awaitCancellation
import kotlinx.coroutines.cancelAndJoin
import kotlinx.coroutines.currentCoroutineContext
import kotlinx.coroutines.launch
import kotlinx.coroutines.runBlocking
import kotlinx.coroutines.withContext
import org.junit.jupiter.api.Assertions.assertEquals
import org.junit.jupiter.api.Assertions.assertInstanceOf
import org.junit.jupiter.api.Assertions.assertNull
import org.junit.jupiter.api.Assertions.assertSame
import org.junit.jupiter.api.Assertions.assertTrue
import org.junit.jupiter.api.Test
import org.junit.jupiter.api.assertThrows
import java.util.concurrent.CompletableFuture
import java.util.concurrent.ExecutionException

class ConcurrencyTest {
    private val cache = Cache(Codec.STRING)

    private fun test(body: suspend CoroutineScope.(Shop) -> Unit) = Shop(Engine.SQLITE).use { shop -> runBlocking { body(shop) } }

    @Test
    fun `a thousand coroutines share one load, and a cancelled waiter leaves it alone`() = test {
        val gate = CompletableDeferred<String>()
        val calls = List(1001) { async(start = CoroutineStart.UNDISPATCHED) { cache.getOrLoadSuspending("a") { gate.await() } } }
        calls.last().cancelAndJoin()
        gate.complete("1")
        assertEquals(setOf("1"), calls.dropLast(1).awaitAll().toSet())
        assertEquals(1, cache.stats().loads)
    }

    @Test
    fun `a waiting thread can be interrupted`() {
        val gate = CompletableFuture<String>()
        val leader = onThread { cache.getOrLoad("a") { gate.get() } }.second
        eventually { cache.stats().loads == 1L }
        val (waiter, outcome) = onThread { cache.getOrLoad("a") { "2" } }
        eventually { waiter.state == Thread.State.TIMED_WAITING }
        waiter.interrupt()
        assertInstanceOf(InterruptedException::class.java, assertThrows<ExecutionException> { outcome.get() }.cause)
        gate.complete("1")
        assertEquals("1", leader.get())
    }

    @Test
    fun `a transaction follows its coroutine across threads, and no other on the same thread`() = test { shop ->
        cache.transactionSuspending(shop.connection) {
            withContext(Dispatchers.Default) { cache.put("a", "1") }
            assertEquals("1", cache["a"])
            assertNull(this@test.async { cache["a"] }.await())
        }
        assertEquals("1", elsewhere { cache["a"] })
    }

    @Test
    fun `a body's exception comes back as itself`() = test { shop ->
        val failure = IllegalStateException("copyable")
        assertSame(failure, runCatching { cache.transactionSuspending(shop.connection) { throw failure } }.exceptionOrNull())
        assertSame(failure, runCatching { cache.getOrLoadSuspending("a") { throw failure } }.exceptionOrNull())
        assertSame(failure, runCatching { cache.getOrLoad("a") { throw failure } }.exceptionOrNull())
    }

    @Test
    fun `cancellation rolls back both`() = test { shop ->
        launch(start = CoroutineStart.UNDISPATCHED) {
            cache.transactionSuspending(shop.connection) {
                shop.connection.setPrice(1, 5)
                cache.put("a", "5")
                awaitCancellation()
            }
        }.cancelAndJoin()
        assertEquals("0", shop.connection.price(1))
        assertNull(cache["a"])
        assertTrue(shop.connection.autoCommit)
    }

    @Test
    fun `a coroutine that outlives its block is outside it`() = test { shop ->
        val gate = CompletableDeferred<Unit>()
        val straggler =
            cache.transactionSuspending(shop.connection) {
                launch(currentCoroutineContext() + Job()) {
                    gate.await()
                    cache.put("a", "1")
                }
            }
        gate.complete(Unit)
        straggler.join()
        assertEquals("1", cache["a"])
    }

    @Test
    fun `savepoints interleaved from two coroutines are refused`() = test { shop ->
        val gate = CompletableDeferred<Unit>()
        cache.transactionSuspending(shop.connection) {
            val first = launch(currentCoroutineContext() + Job(), CoroutineStart.UNDISPATCHED) {
                cache.transactionSuspending(shop.connection) { gate.await() }
            }
            assertRefused<TransactionException>("interleave") { cache.transaction(shop.connection) { } }
            gate.complete(Unit)
            first.join()
        }
    }
}
