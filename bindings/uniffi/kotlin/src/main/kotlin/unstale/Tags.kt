@file:JvmName("Tags")

package unstale

import unstale.internal.RawKeyPart
import unstale.internal.RawTag
import unstale.internal.rawDescribe
import java.math.BigDecimal
import java.math.BigInteger
import java.time.LocalDate
import java.util.UUID

/** Something that entries depend on, from [row], [table] or [tag]. Spellings that may mean one row are equal. */
public class Tag internal constructor(@get:JvmSynthetic internal val raw: RawTag) {
    private val canonical by lazy(LazyThreadSafetyMode.PUBLICATION) { native { rawDescribe(raw) } }

    override fun equals(other: Any?): Boolean = other is Tag && other.canonical == canonical

    override fun hashCode(): Int = canonical.hashCode()

    override fun toString(): String = canonical
}

/**
 * The tag of one row, by the parts of its primary key in declared order.
 *
 * Numbers, strings, byte arrays, UUIDs and local dates name a row. Any other part gives the tag of
 * the whole table.
 */
public fun row(table: String, vararg key: Any?): Tag {
    require(key.isNotEmpty()) { "row() needs the primary key; for every row, use table()" }
    return Tag(RawTag.Row(table, key.map(::keyPart)))
}

/** The tag of every row of a table. */
public fun table(name: String): Tag = Tag(RawTag.Table(name))

/** A plain string tag, compared exactly. */
public fun tag(name: String): Tag = Tag(RawTag.Named(name))

/** Inside a loader, adds tags that are known only after reading. Elsewhere it does nothing. */
public fun dependsOn(vararg tags: Tag) {
    native { Frame.current()?.load?.raw?.dependsOn(tags.map(Tag::raw)) }
}

private fun keyPart(part: Any?): RawKeyPart = when (part) {
    is CharSequence, is Char, is Int, is Long, is Short, is Byte, is UInt, is ULong, is UShort, is UByte,
    is BigInteger, is BigDecimal, is UUID, is LocalDate,
    -> RawKeyPart.Text(part.toString())

    is Boolean -> RawKeyPart.Text(if (part) "1" else "0")

    is ByteArray -> RawKeyPart.Binary(part.clone())

    is Double -> RawKeyPart.Real(part)

    else -> RawKeyPart.Unknown
}
