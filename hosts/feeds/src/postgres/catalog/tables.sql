-- One row for each member, and for a watched table one for each column of its primary key.
select
    member.watched,
    member.is_root,
    class.oid,
    format('%I.%I', namespace.nspname, class.relname),
    class.relkind,
    class.relpersistence = 'p',
    class.relispartition,
    pg_has_role(class.relowner, 'USAGE'),
    class.relreplident = 'f' or identity.indexrelid is not null,
    not primary_key.indkey::int2[] <@ identity.indkey::int2[] and class.relreplident = 'i',
    -- Postgres 18 refuses updates to a published table whose identity has a generated column.
    columns.generated && case when class.relreplident = 'f' then columns.generated else identity.indkey::int2[] end,
    -- The rows that publish it. Taking a table out and putting it back makes new ones.
    concat((select 'all' from publication where puballtables), route.tables, route.schemas),
    route.is_filtered,
    concat_ws(' ', class.xmin, member.link, columns.versions),
    key.name,
    key.type,
    key.is_exact,
    route.is_excepted
from member
join pg_class class on class.oid = member.oid
join pg_namespace namespace on namespace.oid = class.relnamespace
left join pg_index primary_key on primary_key.indrelid = class.oid and primary_key.indisprimary
left join pg_index identity
    on identity.indrelid = class.oid and identity.indisvalid and identity.indimmediate
    and case class.relreplident when 'd' then identity.indisprimary when 'i' then identity.indisreplident end
cross join lateral (
    select
        string_agg(xmin::text, ' ' order by attnum) as versions,
        array_agg(attnum) filter (where attgenerated <> '') as generated
    from pg_attribute
    -- A partition's columns change only with its parent's.
    where attrelid = class.oid and attnum > 0 and (member.is_root or not class.relispartition)
) columns
cross join lateral (
    select
        string_agg('t' || listed.oid, '' order by listed.oid) as tables,
        string_agg('s' || published_schema.oid, '' order by published_schema.oid) as schemas,
        -- Through JSON, because older servers lack these columns.
        bool_or(to_jsonb(listed) ->> 'prqual' is not null) as is_filtered,
        bool_or((to_jsonb(listed) ->> 'prexcept')::bool) as is_excepted
    from (select class.oid union select relid::oid from pg_partition_ancestors(class.oid)) lineage (oid)
    join pg_class ancestor on ancestor.oid = lineage.oid
    cross join publication
    left join pg_publication_rel listed on prrelid = ancestor.oid and prpubid = publication.oid
    left join published_schema on pnnspid = ancestor.relnamespace and pnpubid = publication.oid
) route
left join lateral (
    select
        part.position,
        attname as name,
        format_type(atttypid, null) as type,
        -- Under other types and collations, keys that are spelled differently can be equal.
        coalesce(nullif(typbasetype, 0), atttypid) = any (
            '{int2, int4, int8, numeric, text, varchar, bpchar, uuid, date}'::regtype[]
        ) and coalesce(collisdeterministic, true) as is_exact
    from unnest(primary_key.indkey::int2[]) with ordinality as part (number, position)
    join pg_attribute on attrelid = class.oid and attnum = part.number
    join pg_type on pg_type.oid = atttypid
    left join pg_collation on pg_collation.oid = attcollation
    where member.is_root and part.position <= primary_key.indnkeyatts
) key on true
order by member.watched, member.is_root desc, class.oid, key.position
