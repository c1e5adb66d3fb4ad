package unstale

import unstale.internal.RawStats
import java.time.Duration

/** Counts since a cache was made. */
public class Stats internal constructor(raw: RawStats) {
    /** Reads that were served from the cache, at once or after waiting for a shared load. */
    public val hits: Long = raw.hits.toLong()

    /** All other reads. */
    public val misses: Long = raw.misses.toLong()

    /** Loaders that were run after a miss. */
    public val loads: Long = raw.loads.toLong()

    /** Loaded values that were not stored. */
    public val rejectedFills: Long = raw.rejectedFills.toLong()

    /** Entries that were removed to make room. */
    public val evictions: Long = raw.evictions.toLong()

    /** Entries that were dropped by a change. */
    public val invalidations: Long = raw.invalidations.toLong()

    /** Misses at times when a feed could not prove that the cache was fresh. */
    public val bypassed: Long = raw.bypassed.toLong()

    /** Times that a put survived the log's echo of its own transaction. */
    public val ownSkips: Long = raw.ownSkips.toLong()

    /** Times that a feed may have missed changes. */
    public val gaps: Long = raw.gaps.toLong()

    /** Entries stored now. */
    public val entries: Long = raw.entries.toLong()

    /** The age of the feeds' oldest proof, once every feed has given one. */
    public val feedLag: Duration? = raw.feedLagNanos?.let(Duration::ofNanos)

    override fun toString(): String =
        "Stats(hits=$hits, misses=$misses, loads=$loads, rejectedFills=$rejectedFills, evictions=$evictions, " +
            "invalidations=$invalidations, bypassed=$bypassed, ownSkips=$ownSkips, gaps=$gaps, entries=$entries, " +
            "feedLag=$feedLag)"
}
