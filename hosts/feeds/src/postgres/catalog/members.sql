-- The start of `tables.sql` and `digest.sql`: the publication, and each watched table with every
-- table below it. They read only the catalog and lock no table, so a migration cannot block them.
-- `mod.rs` opens the WITH list and defines `published_schema`.
publication as (
    select oid, xmin, puballtables from pg_publication where pubname = $3
),
member (watched, oid, is_root, link) as (
    select number, coalesce(to_regclass(folded), to_regclass(verbatim))::oid, true, ''
    from unnest($1::text[], $2::text[]) with ordinality as given (folded, verbatim, number)
    union
    select watched, inhrelid, false, pg_inherits.xmin::text
    from member join pg_inherits on inhparent = member.oid
)
