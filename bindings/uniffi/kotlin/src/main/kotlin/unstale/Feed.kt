package unstale

import unstale.internal.RawFeed
import unstale.internal.RawFeedSettings
import unstale.internal.rawNextLogs
import java.time.Duration
import java.util.logging.Level
import kotlin.concurrent.thread

/**
 * A running source of other writers' changes. Give it to any number of caches with [Cache.Builder.feed].
 *
 * It runs on a native thread, and logs to the `java.util.logging` logger `unstale`.
 */
public sealed class Feed(settings: RawFeedSettings) : AutoCloseable {
    init {
        FeedLogs.start()
    }

    @get:JvmSynthetic
    internal val raw: RawFeed = native { RawFeed(settings) }

    /** Whether it has a proof no older than its `maxLag`, so that its caches serve hits. */
    public val isHealthy: Boolean get() = native { raw.isHealthy() }

    /** Stops it for good. From then on its caches send every read to its loader. */
    override fun close(): Unit = native { raw.shut() }

    override fun toString(): String = native { raw.name() }
}

private val ONE_SECOND = Duration.ofSeconds(1)

/** Follows the write-ahead log of Postgres. */
public class PostgresFeed private constructor(settings: RawFeedSettings) : Feed(settings) {
    /** Settings for a [PostgresFeed]. */
    public class Builder internal constructor(private val dsn: String, private val tables: List<String>) {
        private var maxLag = ONE_SECOND
        private var publication = "unstale"
        private var skipOwn = true

        /** The oldest change that a hit may miss. The default is one second. */
        public fun maxLag(maxLag: Duration): Builder = apply { this.maxLag = maxLag }

        /** The publication to read, which is created or added to if need be. The default is `unstale`. */
        public fun publication(name: String): Builder = apply { publication = name }

        /** Whether a put survives the log's echo of its own transaction. The default is true. */
        public fun skipOwn(skipOwn: Boolean): Builder = apply { this.skipOwn = skipOwn }

        /** Throws a [FeedException] for what retrying cannot mend. If the server is down, the feed keeps trying. */
        public fun connect(): PostgresFeed =
            PostgresFeed(RawFeedSettings.Postgres(dsn, tables, maxLag.saturatedNanos, publication, skipOwn))
    }

    public companion object {
        /** [dsn] is a libpq URL or `keyword=value` pairs. A `jdbc:` in front of the URL is ignored. */
        @JvmStatic
        public fun builder(dsn: String, tables: Collection<String>): Builder = Builder(dsn.removePrefix("jdbc:"), tables.toList())
    }
}

/** Carries invalidations between processes on a Redis stream. */
public class RedisFeed private constructor(settings: RawFeedSettings) : Feed(settings) {
    /** Settings for a [RedisFeed]. */
    public class Builder internal constructor(private val url: String) {
        private var stream = "unstale"
        private var maxLag = ONE_SECOND
        private var relay = false
        private var skipOwn = true

        /** The stream's key. The default is `unstale`. */
        public fun stream(name: String): Builder = apply { stream = name }

        /** The oldest published change that a hit may miss. The default is one second. */
        public fun maxLag(maxLag: Duration): Builder = apply { this.maxLag = maxLag }

        /** Whether it also carries the changes of an `unstale relay`, and serves only on its proofs. The default is false. */
        public fun relay(relay: Boolean): Builder = apply { this.relay = relay }

        /** Whether a put survives the relay's echo of its own transaction. The default is true. */
        public fun skipOwn(skipOwn: Boolean): Builder = apply { this.skipOwn = skipOwn }

        /** Throws a [FeedException] for what retrying cannot mend. If the server is down, the feed keeps trying. */
        public fun connect(): RedisFeed = RedisFeed(RawFeedSettings.Redis(url, stream, maxLag.saturatedNanos, relay, skipOwn))
    }

    public companion object {
        /** [url] is `redis://user:password@host:port/database`, or `rediss://` for TLS. */
        @JvmStatic
        public fun builder(url: String): Builder = Builder(url)
    }
}

/** Reads Debezium's topics from Kafka. */
public class KafkaFeed private constructor(settings: RawFeedSettings) : Feed(settings) {
    /** Settings for a [KafkaFeed]. */
    public class Builder internal constructor(private val brokers: String, private val topics: List<String>) {
        private val keys = mutableMapOf<String, List<String>>()
        private var maxLag = Duration.ofSeconds(5)
        private var settle = ONE_SECOND
        private var heartbeatTopic: String? = null
        private var skipOwn = true

        /** Names a table's key columns in order, for events that come with no message key. */
        public fun key(table: String, vararg columns: String): Builder = apply { keys[table] = columns.toList() }

        /** The oldest published event that a hit may miss. The default is five seconds. */
        public fun maxLag(maxLag: Duration): Builder = apply { this.maxLag = maxLag }

        /** How long after a change it is applied again. The default is one second. */
        public fun settle(settle: Duration): Builder = apply { this.settle = settle }

        /** The connector's heartbeat topic. Hits stop when it has been quiet for `maxLag`. */
        public fun heartbeatTopic(topic: String): Builder = apply { heartbeatTopic = topic }

        /** Whether a put survives the event of its own Postgres transaction. The default is true. */
        public fun skipOwn(skipOwn: Boolean): Builder = apply { this.skipOwn = skipOwn }

        /** Throws a [FeedException] for what retrying cannot mend. If the brokers are down, the feed keeps trying. */
        public fun connect(): KafkaFeed =
            KafkaFeed(RawFeedSettings.Kafka(brokers, topics, keys, maxLag.saturatedNanos, settle.saturatedNanos, heartbeatTopic, skipOwn))
    }

    public companion object {
        /** [brokers] is `host:port,host:port`, or a URL with TLS and SASL settings. */
        @JvmStatic
        public fun builder(brokers: String, topics: Collection<String>): Builder = Builder(brokers, topics.toList())
    }
}

/** Takes Debezium's events from the application's own consumer, or from an embedded engine. */
public class DebeziumFeed private constructor(settings: RawFeedSettings) : Feed(settings) {
    /**
     * Applies one message. A [FeedException] says why it could not be read: its table has then been
     * invalidated, or the caches cleared, so the consumer can carry on.
     */
    @JvmOverloads
    public fun apply(value: ByteArray?, key: ByteArray? = null, topic: String? = null): Unit = native { raw.applyEvent(value, key, topic) }

    /** Clears the caches, now and after `settle`, because the consumer may have missed events. */
    public fun gap(): Unit = native { raw.gap() }

    /** Settings for a [DebeziumFeed]. */
    public class Builder internal constructor() {
        private val keys = mutableMapOf<String, List<String>>()
        private var settle = ONE_SECOND
        private var skipOwn = true

        /** As [KafkaFeed.Builder.key]. */
        public fun key(table: String, vararg columns: String): Builder = apply { keys[table] = columns.toList() }

        /** As [KafkaFeed.Builder.settle]. */
        public fun settle(settle: Duration): Builder = apply { this.settle = settle }

        /** As [KafkaFeed.Builder.skipOwn]. */
        public fun skipOwn(skipOwn: Boolean): Builder = apply { this.skipOwn = skipOwn }

        /** Starts the feed. */
        public fun start(): DebeziumFeed = DebeziumFeed(RawFeedSettings.Debezium(keys, settle.saturatedNanos, skipOwn))
    }

    public companion object {
        /** The default settings. */
        @JvmStatic
        public fun builder(): Builder = Builder()
    }
}

private object FeedLogs {
    private val levels = mapOf("ERROR" to Level.SEVERE, "WARN" to Level.WARNING, "INFO" to Level.INFO)
    private val courier by lazy {
        thread(isDaemon = true, name = "unstale-logs") {
            while (true) rawNextLogs().forEach { logger.logp(levels[it.level] ?: Level.FINE, null, null, it.message) }
        }
    }

    fun start(): Thread = courier
}
