package unstale

import org.junit.jupiter.api.Assertions.assertTrue
import org.junit.jupiter.api.assertThrows
import java.lang.reflect.InvocationTargetException
import java.lang.reflect.Proxy
import java.nio.file.Files
import java.sql.Connection
import java.sql.DriverManager
import java.time.Duration
import java.util.concurrent.CompletableFuture
import java.util.concurrent.CopyOnWriteArrayList
import java.util.concurrent.atomic.AtomicInteger
import java.util.logging.Handler
import java.util.logging.LogRecord
import kotlin.concurrent.thread

/** Far longer than anything takes, even on a busy machine. */
val PATIENCE: Duration = Duration.ofSeconds(60)

class Failure : Exception("the application's own")

inline fun <reified E : Throwable> assertRefused(words: String, call: () -> Unit) {
    val message = assertThrows<E>(call).message.orEmpty()
    assertTrue(words in message, message)
}

fun eventually(condition: () -> Boolean) {
    val began = System.nanoTime()
    while (!condition()) {
        check(System.nanoTime() - began < PATIENCE.toNanos()) { "gave up waiting" }
        Thread.sleep(1)
    }
}

fun <T> onThread(body: () -> T): Pair<Thread, CompletableFuture<T>> {
    val outcome = CompletableFuture<T>()
    return thread(isDaemon = true) { runCatching(body).fold(outcome::complete, outcome::completeExceptionally) } to outcome
}

/** Runs [body] outside this thread's transaction. */
fun <T> elsewhere(body: () -> T): T = onThread(body).second.get()

fun command(vararg words: String, input: String = ""): List<String> {
    val process = ProcessBuilder(*words).redirectError(ProcessBuilder.Redirect.INHERIT).start()
    process.outputStream.use { it.write(input.toByteArray()) }
    val lines = process.inputStream.bufferedReader().readLines()
    check(process.waitFor() == 0) { "${words.toList()} failed" }
    return lines
}

fun atExit(action: () -> Unit) = Runtime.getRuntime().addShutdownHook(Thread(action))

/** The messages that are logged from now until it is closed. */
class Logs :
    Handler(),
    AutoCloseable {
    val messages = CopyOnWriteArrayList<String>()

    init {
        logger.addHandler(this)
        logger.useParentHandlers = false
    }

    override fun publish(record: LogRecord) {
        messages += record.message
    }

    override fun flush() = Unit

    override fun close() {
        logger.removeHandler(this)
        logger.useParentHandlers = true
    }
}

object PostgresServer {
    private val started = command("tests/support/postgres", "start")
    private val databases = AtomicInteger()
    val address = started[1].substringAfter('@').substringBefore('/')

    init {
        atExit { command("tests/support/postgres", "stop", started[0]) }
    }

    fun psql(url: String, sql: String) =
        command("${command("tests/support/postgres", "find").single()}/psql", "-Xq", url.removePrefix("jdbc:"), "-c", sql)

    fun newDatabase(): String {
        val name = "test${databases.incrementAndGet()}"
        DriverManager.getConnection(url("postgres")).use { it.run("create database $name") }
        return url(name)
    }

    private fun url(database: String) = "jdbc:postgresql://$address/$database?user=postgres"
}

enum class Engine { SQLITE, POSTGRES }

/** A new database with items 1 to [ITEMS], each at price 0. */
class Shop(engine: Engine) : AutoCloseable {
    private val folder = Files.createTempDirectory("unstale").toFile()
    private val connections = CopyOnWriteArrayList<Connection>()
    val url =
        when (engine) {
            Engine.SQLITE -> "jdbc:sqlite:$folder/shop.db?journal_mode=wal&synchronous=off&busy_timeout=60000&foreign_keys=on"
            Engine.POSTGRES -> PostgresServer.newDatabase()
        }
    val connection = connect()

    init {
        connection.run("create table item (id int primary key, price int, parent int references item deferrable initially deferred)")
        connection.run("insert into item (id, price) values ${(1..ITEMS).joinToString { "($it, 0)" }}")
    }

    fun connect(): Connection = DriverManager.getConnection(url).also(connections::add)

    override fun close() {
        connections.forEach(Connection::close)
        folder.deleteRecursively()
    }

    companion object {
        const val ITEMS = 4
    }
}

fun Connection.run(sql: String) {
    createStatement().use { it.execute(sql) }
}

fun Connection.price(id: Int): String =
    createStatement().use { statement -> statement.executeQuery("select price from item where id = $id").apply { next() }.getString(1) }

fun Connection.setPrice(id: Int, price: Int) = run("update item set price = $price where id = $id")

fun CacheView<String>.price(connection: Connection, id: Int): String =
    getOrLoad("price:$id", listOf(row("item", id))) { connection.price(id) }

/** This object, with [replacement] called in place of one method. It is given the original call. */
inline fun <reified T : Any> T.intercepting(name: String, crossinline replacement: (() -> Any?) -> Any?): T =
    Proxy.newProxyInstance(Failure::class.java.classLoader, arrayOf(T::class.java)) { _, method, arguments ->
        val original = {
            try {
                method.invoke(this, *arguments.orEmpty())
            } catch (error: InvocationTargetException) {
                throw error.targetException
            }
        }
        if (method.name == name) replacement(original) else original()
    } as T
