import kotlinx.coroutines.Dispatchers
import kotlinx.coroutines.runBlocking
import kotlinx.coroutines.withContext
import kotlinx.serialization.Serializable
import org.springframework.jdbc.core.JdbcTemplate
import org.springframework.jdbc.datasource.DataSourceTransactionManager
import org.springframework.jdbc.datasource.DriverManagerDataSource
import org.springframework.transaction.support.TransactionTemplate
import unstale.Cache
import unstale.Codec
import unstale.PostgresFeed
import unstale.json
import unstale.row
import java.sql.Connection
import java.sql.DriverManager
import java.time.Duration

@Serializable
data class Price(val cents: Int)

fun Connection.update(sql: String) = createStatement().use { it.executeUpdate(sql) }

fun Connection.readPrice(id: Int) = prepareStatement("select cents from item where id = ?").use { statement ->
    statement.setInt(1, id)
    Price(statement.executeQuery().apply { next() }.getInt(1))
}

fun openShop(url: String): Connection = DriverManager.getConnection(url).apply {
    update("create table item (id int primary key, cents int)")
    update("insert into item values (7, 1499)")
}

/** Takes the JDBC URL of an empty Postgres database whose `wal_level` is `logical`. */
fun main(arguments: Array<String>) {
    openShop("jdbc:sqlite::memory:").use(::withJdbc)
    openShop("jdbc:sqlite::memory:").use { runBlocking { withCoroutines(it) } }
    openShop("jdbc:sqlite::memory:").use(FromJava::run)
    val url = arguments.single()
    openShop(url).use { withFeed(url, it) }
    withSpring(url)
}

fun withJdbc(db: Connection) {
    val prices = Cache(Codec.json<Price>(), maxEntries = 10_000)

    fun price(id: Int) = prices.getOrLoad("price:$id", listOf(row("item", id))) { db.readPrice(id) }

    println(price(7)) // Price(cents=1499)
    prices.transaction(db) {
        db.update("update item set cents = 2099 where id = 7")
        prices.invalidate(row("item", 7))
    }
    println(price(7)) // Price(cents=2099)
}

suspend fun withCoroutines(db: Connection) {
    val prices = Cache(Codec.json<Price>())
    withContext(Dispatchers.IO) {
        prices.transactionSuspending(db) {
            db.update("update item set cents = 2199 where id = 7")
            prices.invalidate(row("item", 7))
        }
        println(prices.getOrLoadSuspending("price:7", listOf(row("item", 7))) { db.readPrice(7) })
    }
}

fun withFeed(url: String, db: Connection) {
    val feed = PostgresFeed.builder(url, listOf("item")).maxLag(Duration.ofSeconds(2)).connect()
    val prices = Cache.builder(Codec.json<Price>()).feed(feed).build()

    prices.getOrLoad("price:7", listOf(row("item", 7))) { db.readPrice(7) }
    db.update("update item set cents = 2399 where id = 7") // by any writer
    prices.sync()
    println(prices["price:7"]) // null
    feed.close()
}

fun withSpring(url: String) {
    val source = DriverManagerDataSource(url)
    val jdbc = JdbcTemplate(source)
    val transactions = TransactionTemplate(DataSourceTransactionManager(source))
    val cents = Cache(Codec.json<Int?>())

    fun read() = cents.current().getOrLoad("7", listOf(row("item", 7))) { jdbc.queryForObject("select cents from item", Int::class.java) }

    for (isDoomed in listOf(true, false)) {
        read()
        transactions.executeWithoutResult { status ->
            jdbc.update("update item set cents = 2499")
            cents.current().invalidate(row("item", 7))
            check(read() == 2499)
            if (isDoomed) status.setRollbackOnly()
        }
        println(read())
    }
}
