package unstale

import kotlinx.coroutines.runBlocking
import org.junit.jupiter.api.Assertions.assertEquals
import org.junit.jupiter.api.Assertions.assertFalse
import org.junit.jupiter.api.Assertions.assertNull
import org.junit.jupiter.api.Assertions.assertTrue
import org.junit.jupiter.api.Test
import org.junit.jupiter.api.assertThrows
import java.net.InetAddress
import java.net.ServerSocket
import java.time.Duration

private const val UPDATE = """{"op":"u","source":{"table":"item"},"after":{"id":1}}"""

/** The feeds' formats and faults are tested in Rust. */
class FeedTest {
    private fun cacheOn(feed: Feed) = Cache.builder(Codec.STRING).feed(feed).build().apply { sync(PATIENCE) }

    private fun Cache<String>.fillTwoRows() = apply { (1..2).forEach { put("price:$it", "0", listOf(row("item", it))) } }

    private fun Cache<String>.bothRows() = listOf(this["price:1"], this["price:2"])

    private fun withPostgres(test: (Shop, Feed, Cache<String>) -> Unit) = Shop(Engine.POSTGRES).use { shop ->
        PostgresFeed.builder(shop.url, listOf("item")).maxLag(PATIENCE).connect().use { test(shop, it, cacheOn(it)) }
    }

    private fun freePort() = ServerSocket(0, 1, InetAddress.getLoopbackAddress()).use { it.localPort }

    @Test
    fun `an UPDATE in psql evicts its row`() = withPostgres { shop, feed, cache ->
        assertEquals(listOf("0", "0"), cache.fillTwoRows().bothRows())
        PostgresServer.psql(shop.url, "update item set price = 5 where id = 1")
        runBlocking { cache.syncSuspending(PATIENCE) }
        assertEquals(listOf(null, "0"), cache.bothRows())
        assertTrue(feed.isHealthy)
        assertRefused<UnknownTableException>("customer") { cache.put("a", "1", listOf(table("customer"))) }
    }

    @Test
    fun `a put survives the echo of its own transaction`() = withPostgres { shop, _, cache ->
        cache.transaction(shop.connection) {
            cache.transaction(shop.connection) { shop.connection.setPrice(1, 5) }
            cache.put("price:1", "5", listOf(row("item", 1)))
        }
        cache.sync(PATIENCE)
        assertEquals("5", cache["price:1"])
        assertEquals(1, cache.stats().ownSkips)
    }

    @Test
    fun `a closed feed stops hits and fails sync`() = withPostgres { _, feed, cache ->
        cache.fillTwoRows()
        feed.close()
        assertNull(cache["price:1"])
        assertFalse(feed.isHealthy)
        assertRefused<FeedException>("closed") { cache.sync() }
    }

    @Test
    fun `an error names its cause and hides the password`() {
        val url = "postgresql://postgres:hunter2@${PostgresServer.address}/postgres"
        val message = assertThrows<FeedException> { PostgresFeed.builder(url, listOf("missing")).connect() }.message.orEmpty()
        assertTrue("missing" in message && "hunter2" !in message, message)
    }

    @Test
    fun `Redis carries a fence and a commit to a peer, and an outage is logged`() {
        val port = freePort()
        val program = System.getenv("REDIS_SERVER") ?: "redis-server"
        val server = ProcessBuilder(program, "--bind", "127.0.0.1", "--port", "$port", "--save", "")
            .redirectOutput(ProcessBuilder.Redirect.DISCARD)
            .start()
        val logs = Logs()
        val feeds = List(2) { RedisFeed.builder("redis://127.0.0.1:$port").stream("shop").maxLag(PATIENCE).connect() }
        try {
            val (writer, peer) = feeds.map(::cacheOn)
            val ticket = peer.ticket()
            (1..2).forEach { assertTrue(peer.fill("price:$it", "0", ticket, listOf(row("item", it)))) }
            val transaction = writer.begin().apply { invalidate(row("item", 1)) }.apply { prepare() }
            eventually { peer.bothRows() == listOf(null, "0") }
            transaction.commit()
            eventually { peer.fill("price:1", "5", peer.ticket(), listOf(row("item", 1))) }
            logs.messages.clear()
            server.destroyForcibly().waitFor()
            eventually { logs.messages.any { "Redis" in it } && !feeds[1].isHealthy }
            assertRefused<FeedException>("did not catch up") { peer.sync(Duration.ofMillis(1)) }
            Thread.currentThread().interrupt()
            assertThrows<InterruptedException> { peer.sync(Cache.FOREVER) }
        } finally {
            feeds.forEach(Feed::close)
            server.destroyForcibly()
            logs.close()
        }
    }

    @Test
    fun `a Kafka event evicts its row`() {
        val (folder, brokers) = command("tests/support/kafka", "start")
        try {
            val client = { line: String -> command("tests/support/kafka", "client", folder, input = "$line\n") }
            client("create\tshop\t1")
            KafkaFeed.builder(brokers, listOf("shop")).key("item", "id").maxLag(PATIENCE).settle(Duration.ZERO).connect().use { feed ->
                val cache = cacheOn(feed).fillTwoRows()
                client("send\tshop\t0\tnone\t\t$UPDATE")
                cache.sync(PATIENCE)
                assertEquals(listOf(null, "0"), cache.bothRows())
            }
        } finally {
            command("tests/support/kafka", "stop", folder)
        }
    }

    @Test
    fun `pushed Debezium events evict, until the feed is closed`() {
        val feed = DebeziumFeed.builder().key("item", "id").settle(Duration.ZERO).start()
        val cache = cacheOn(feed)
        cache.fillTwoRows().also { feed.apply(UPDATE.toByteArray()) }
        assertEquals(listOf(null, "0"), cache.bothRows())
        cache.fillTwoRows().also { assertThrows<FeedException> { feed.apply("{".toByteArray()) } }
        assertEquals(listOf(null, null), cache.bothRows())
        cache.fillTwoRows().also { feed.gap() }
        assertEquals(listOf(null, null), cache.bothRows())
        feed.close()
        assertRefused<FeedException>("closed", feed::gap)
    }
}
